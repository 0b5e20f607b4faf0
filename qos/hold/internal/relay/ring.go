package relay

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring holds one duty's frames in the order of their coming, and numbers them so.
// Its memory is its own mapping, which the collector never sees.
type ring struct {
	mapping []byte
	slots   []slot
	data    []byte
	// room is how many bytes of frames always fit, and used how many there are.
	room, used int
	// The frames from first up to next are held, and the last of them ends at end.
	first, next uint64
	end         int
}

type slot struct {
	stamp, arrival instant
	at, size       uint32
}

// grow makes room for that many bytes of frames, and keeps those that are held.
func (r *ring) grow(room int) error {
	if room <= r.room {
		return nil
	}
	count := room/minFrame + 1
	table := count * int(unsafe.Sizeof(slot{}))
	// A frame is never split, so less than one frame's length is wasted at the end.
	mapping, err := unix.Mmap(-1, 0, table+room+min(room, maxFrame), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return fmt.Errorf("get memory for %d bytes of frames: %w", room, err)
	}
	grown := ring{
		mapping: mapping, slots: unsafe.Slice((*slot)(unsafe.Pointer(&mapping[0])), count), data: mapping[table:],
		room: room, first: r.first, next: r.first,
	}
	for number := r.first; number < r.next; number++ {
		held := r.slot(number)
		grown.push(r.frame(held), held.stamp, held.arrival)
	}
	r.free()
	*r = grown
	return nil
}

func (r *ring) free() {
	if r.mapping != nil {
		_ = unix.Munmap(r.mapping)
	}
	*r = ring{}
}

// push returns its copy of a frame, which must fit.
func (r *ring) push(frame []byte, stamp, arrival instant) []byte {
	if r.end+len(frame) > len(r.data) {
		r.end = 0
	}
	added := r.slot(r.next)
	*added = slot{stamp, arrival, uint32(r.end), uint32(len(frame))}
	r.next++
	r.used += len(frame)
	r.end += copy(r.data[r.end:], frame)
	return r.frame(added)
}

// forget frees the frames before that number.
func (r *ring) forget(before uint64) {
	for ; r.first < before; r.first++ {
		r.used -= int(r.slot(r.first).size)
	}
}

func (r *ring) slot(number uint64) *slot { return &r.slots[number%uint64(len(r.slots))] }

func (r *ring) frame(s *slot) []byte { return r.data[s.at : s.at+s.size] }
