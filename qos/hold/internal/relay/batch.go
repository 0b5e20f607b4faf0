package relay

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/qos"
)

// The calls here are raw, so that the runtime never passes the work between threads.

const batchSize = 32

// message is struct mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// inbox reads frames in batches.
type inbox struct {
	messages [batchSize]message
	vectors  [batchSize]unix.Iovec
	controls [batchSize][16]uint64
	// Each buffer starts with room for the tag that the kernel takes out of a frame.
	buffers [batchSize][maxFrame]byte
}

func newInbox() *inbox {
	in := new(inbox)
	for i := range in.messages {
		in.vectors[i].Base = &in.buffers[i][tagLength]
		in.vectors[i].SetLen(maxFrame - tagLength)
		m := &in.messages[i]
		m.Iov, m.Iovlen, m.Control = &in.vectors[i], 1, (*byte)(unsafe.Pointer(&in.controls[i]))
	}
	return in
}

// read returns how many frames it got. An error, as from a link that went down, gives none.
func (in *inbox) read(socket int) int {
	for i := range in.messages {
		in.messages[i].SetControllen(int(unsafe.Sizeof(in.controls[i])))
	}
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(socket), uintptr(unsafe.Pointer(&in.messages)), batchSize, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(count)
}

// frame returns one that was read, as it was on the wire, with the kernel's time for it.
func (in *inbox) frame(i int) (frame []byte, arrival instant) {
	m, buffer := &in.messages[i], in.buffers[i][:]
	frame = buffer[tagLength : tagLength+m.length]
	for control := unsafe.Slice(m.Control, m.Controllen); len(control) >= unix.SizeofCmsghdr; {
		header, data := (*unix.Cmsghdr)(unsafe.Pointer(&control[0])), unsafe.Pointer(&control[unix.CmsgLen(0)])
		switch {
		case header.Level == unix.SOL_SOCKET && header.Type == unix.SCM_TIMESTAMPNS:
			arrival = instant((*unix.Timespec)(data).Nano())
		case header.Level == unix.SOL_PACKET && header.Type == unix.PACKET_AUXDATA:
			if extra := (*unix.TpacketAuxdata)(data); extra.Status&unix.TP_STATUS_VLAN_VALID != 0 {
				copy(buffer, frame[:typeAt])
				wire.PutUint16(buffer[typeAt:], extra.Vlan_tpid)
				wire.PutUint16(buffer[typeAt+2:], extra.Vlan_tci)
				frame = buffer[:tagLength+m.length]
			}
		}
		control = control[min(len(control), unix.CmsgSpace(int(header.Len)-unix.CmsgLen(0))):]
	}
	return frame, arrival
}

// outbox is a [sender] on a packet socket. A batch may span interfaces, but has one queue.
type outbox struct {
	socket   int
	queue    qos.QueueID
	length   int
	messages [batchSize]message
	vectors  [batchSize]unix.Iovec
	links    [batchSize]unix.RawSockaddrLinklayer
	tallies  [batchSize]struct{ sent, dropped *uint64 }
}

func newOutbox(socket int) *outbox {
	out := &outbox{socket: socket}
	for i := range out.messages {
		out.links[i].Family = unix.AF_PACKET
		m := &out.messages[i]
		m.Iov, m.Iovlen, m.Name, m.Namelen = &out.vectors[i], 1, (*byte)(unsafe.Pointer(&out.links[i])), unix.SizeofSockaddrLinklayer
	}
	return out
}

func (out *outbox) send(frame []byte, to Output, sent, dropped *uint64) {
	if out.length == batchSize || to.Queue != out.queue {
		out.flush()
		out.choose(to.Queue)
	}
	i := out.length
	out.length++
	out.vectors[i].Base, out.links[i].Ifindex = &frame[0], int32(to.Link)
	out.vectors[i].SetLen(len(frame))
	out.tallies[i].sent, out.tallies[i].dropped = sent, dropped
}

// choose does what set_queue does on the kernel datapath: HTB takes a frame's
// priority for its class, and queue N is class 1:(N+1).
func (out *outbox) choose(queue qos.QueueID) {
	if queue == out.queue {
		return
	}
	var priority uint32
	if out.queue = queue; queue != 0 {
		priority = 1<<16 | uint32(queue+1)
	}
	_, _, _ = unix.RawSyscall6(unix.SYS_SETSOCKOPT, uintptr(out.socket), unix.SOL_SOCKET, unix.SO_PRIORITY,
		uintptr(unsafe.Pointer(&priority)), unsafe.Sizeof(priority), 0)
}

func (out *outbox) flush() {
	for done := 0; done < out.length; done++ {
		count, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(out.socket),
			uintptr(unsafe.Pointer(&out.messages[done])), uintptr(out.length-done), unix.MSG_DONTWAIT, 0, 0)
		for ; errno == 0 && count > 0; count-- {
			if sent := out.tallies[done].sent; sent != nil {
				*sent++
			}
			done++
		}
		// The call stops at the first frame that fails.
		if done < out.length {
			*out.tallies[done].dropped++
		}
	}
	out.length = 0
}
