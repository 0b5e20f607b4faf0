package paper

import (
	"math"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"slices"
)

// The paper gives no parameters for its simple genetic algorithm. These are usual ones.
const (
	population    = 30
	generations   = 100
	crossoverRate = 0.9
	mutationRate  = 0.01
)

// genome has a byte for each bit.
type genome []byte

// coding reads a vector of totals out of a genome of its length.
type coding struct {
	length int
	decode func(genome) []int64
}

// pick scales a run of bits onto a number of choices.
func pick(g genome, choices *big.Int) *big.Int {
	value := new(big.Int)
	for i, bit := range slices.Backward(g) {
		value.SetBit(value, i, uint(bit))
	}
	return value.Rsh(value.Mul(value, choices), uint(len(g)))
}

func sideBySide(b box) coding {
	width := func(i int) int { return bits.Len64(uint64(b.high[i] - b.low[i])) }
	length := 0
	for i := range b.low {
		length += width(i)
	}
	return coding{length, func(g genome) []int64 {
		totals := make([]int64, len(b.low))
		for i := range totals {
			totals[i], g = b.low[i]+pick(g[:width(i)], big.NewInt(b.high[i]-b.low[i]+1)).Int64(), g[width(i):]
		}
		return totals
	}}
}

func asOneNumber(b box) coding {
	vectors := big.NewInt(1)
	for i := range b.low {
		vectors.Mul(vectors, big.NewInt(b.high[i]-b.low[i]+1))
	}
	return coding{new(big.Int).Sub(vectors, big.NewInt(1)).BitLen(), func(g genome) []int64 {
		totals := make([]int64, len(b.low))
		number, digit := pick(g, vectors), new(big.Int)
		for i := range totals {
			number.QuoRem(number, big.NewInt(b.high[i]-b.low[i]+1), digit)
			totals[i] = b.low[i] + digit.Int64()
		}
		return totals
	}}
}

// evolve breeds by roulette, one-point crossover and mutation, and keeps the best.
func (s *search) evolve(rng *rand.Rand, c coding) error {
	genomes, costs := make([]genome, population), make([]float64, population)
	for i := range genomes {
		genomes[i] = make(genome, c.length)
		mutate(rng, genomes[i], 0.5)
	}
	known := map[string]float64{}
	for range generations {
		for i, g := range genomes {
			cost, tried := known[string(g)]
			if !tried {
				var err error
				if cost, err = s.try(c.decode(g)); err != nil {
					return err
				}
				known[string(g)] = cost
			}
			costs[i] = cost
			s.work += int64(4 * len(g))
		}
		choose := roulette(rng, costs)
		next := []genome{genomes[slices.Index(costs, slices.Min(costs))]}
		for len(next) < population {
			child := slices.Clone(genomes[choose()])
			if rng.Float64() < crossoverRate {
				cut := rng.IntN(c.length + 1)
				copy(child[cut:], genomes[choose()][cut:])
			}
			mutate(rng, child, mutationRate)
			next = append(next, child)
		}
		genomes = next
	}
	return nil
}

func mutate(rng *rand.Rand, g genome, rate float64) {
	for i := range g {
		if rng.Float64() < rate {
			g[i] ^= 1
		}
	}
}

// roulette favours the cheapest three to one over the dearest that is feasible.
func roulette(rng *rand.Rand, costs []float64) func() int {
	best, worst := slices.Min(costs), math.Inf(-1)
	for _, cost := range costs {
		if !math.IsInf(cost, 1) {
			worst = max(worst, cost)
		}
	}
	wheel, total := make([]float64, len(costs)), 0.0
	for i, cost := range costs {
		switch {
		case cost == best:
			total += 3
		case cost <= worst:
			total += 1 + 2*(worst-cost)/(worst-best)
		}
		wheel[i] = total
	}
	return func() int {
		at, _ := slices.BinarySearch(wheel, total*(1-rng.Float64()))
		return at
	}
}
