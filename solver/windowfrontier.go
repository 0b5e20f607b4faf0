package solver

import (
	"cmp"
	"slices"
)

// offer makes a window a candidate for the next frontier.
func (w *windows) offer(candidate arrivalWindow) error {
	if w.free {
		candidate.cost = 0
	}
	times := [2]int64{candidate.early, candidate.late}
	if i, seen := w.place[times]; seen {
		if candidate.cost < w.offered[i].cost {
			w.offered[i] = candidate
		}
		return w.spend(stepsPerOffer, 0)
	}
	w.place[times] = len(w.offered)
	w.offered = append(w.offered, candidate)
	// A new candidate must also be sorted, and it takes room in the index too.
	return w.spend(stepsPerSort, 2*int64(len(w.kept)+2*len(w.offered)))
}

// keepBest makes a frontier of the candidates that no other candidate beats.
func (w *windows) keepBest() extent {
	slices.SortFunc(w.offered, func(a, b arrivalWindow) int {
		return cmp.Or(cmp.Compare(b.early, a.early), cmp.Compare(a.late, b.late))
	})
	lates := make([]int64, len(w.offered))
	for i, candidate := range w.offered {
		lates[i] = candidate.late
		delete(w.place, [2]int64{candidate.early, candidate.late})
	}
	slices.Sort(lates)
	lates = slices.Compact(lates)

	// cheapest is a Fenwick tree over lates. It gives the least cost among the windows
	// so far that close by a given time. All of those open at least as late.
	cheapest := slices.Repeat([]float64{infinity}, len(lates)+1)
	first := len(w.kept)
	for _, candidate := range w.offered {
		rank, _ := slices.BinarySearch(lates, candidate.late)
		rival := infinity
		for i := rank + 1; i > 0; i -= i & -i {
			rival = smaller(rival, cheapest[i])
		}
		if rival <= candidate.cost {
			continue
		}
		w.kept = append(w.kept, candidate)
		for i := rank + 1; i < len(cheapest); i += i & -i {
			cheapest[i] = smaller(cheapest[i], candidate.cost)
		}
	}
	w.offered = w.offered[:0]
	return extent{int32(first), int32(len(w.kept))}
}
