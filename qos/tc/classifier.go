package tc

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Frames are classified by content, since set_queue does nothing on the
// userspace datapath. The filters are classic BPF, whose offsets count from the
// start of the frame. Those of u32 count from the network header, which kernels
// put before or after a tag as they see fit.

const (
	sourceAt, typeAt, tagLength = 6, 12, 4
	vlanMask                    = 0xfff

	// Loads from these offsets give the tag that the kernel holds beside a frame.
	heldTagAt, hasHeldTagAt = 0xfffff000 + 44, 0xfffff000 + 48
)

// field is a test of some bits of a frame.
type field struct {
	size            uint16
	at, mask, value uint32
}

func word(at, value uint32) field { return field{unix.BPF_W, at, 0xffffffff, value} }

func half(at uint32, value uint16) field { return field{unix.BPF_H, at, 0xffff, uint32(value)} }

func (f field) masked(mask uint32) field {
	f.mask, f.value = f.mask&mask, f.value&mask
	return f
}

// pattern matches the frames that pass all of its tests.
type pattern []field

func macAt(at uint32, mac openflow.MAC) pattern {
	return pattern{word(at+2, binary.BigEndian.Uint32(mac[2:])), half(at, binary.BigEndian.Uint16(mac[:]))}
}

func probePattern(queue qos.QueueID) pattern {
	return macAt(sourceAt, topology.ProbeMAC(uint16(queue)))
}

// streamPatterns match the group's MAC address too, or a stamp in its place. Otherwise a
// unicast frame with an IP header that the switch cannot parse would pass its guard and get in.
func streamPatterns(stream qos.Stream) []pattern {
	group := macAt(0, stream.MAC())
	group[1] = group[1].masked(^uint32(qos.LabelBit << 8))
	stamp := pattern{half(0, qos.StampByte<<8).masked((0xff &^ qos.LabelBit) << 8)}
	return slices.Concat(patternsTo(group, stream), patternsTo(stamp, stream))
}

// patternsTo match a stream's frames that have this destination.
func patternsTo(destination pattern, stream qos.Stream) []pattern {
	noHeldTag := pattern{word(hasHeldTagAt, 0)}
	if stream.VLAN == 0 {
		return []pattern{slices.Concat(destination, noHeldTag, packetAt(typeAt, stream))}
	}
	heldTag := pattern{word(hasHeldTagAt, 1), word(heldTagAt, uint32(stream.VLAN)).masked(vlanMask)}
	patterns := []pattern{slices.Concat(destination, heldTag, packetAt(typeAt, stream))}
	// OpenFlow's match on a VLAN takes either kind of tag.
	for _, kind := range []uint16{unix.ETH_P_8021Q, unix.ETH_P_8021AD} {
		tag := pattern{half(typeAt, kind), half(typeAt+2, stream.VLAN).masked(vlanMask)}
		patterns = append(patterns, slices.Concat(destination, noHeldTag, tag, packetAt(typeAt+tagLength, stream)))
	}
	return patterns
}

// packetAt matches an Ethernet type, and the addresses in the header after it.
func packetAt(at uint32, stream qos.Stream) pattern {
	fields, addressAt := pattern{half(at, stream.EthType())}, at+2+8
	if stream.Group.Is4() {
		addressAt = at + 2 + 12
	}
	for bytes := range slices.Chunk(slices.Concat(stream.Source.AsSlice(), stream.Group.AsSlice()), 4) {
		fields = append(fields, word(addressAt, binary.BigEndian.Uint32(bytes)))
		addressAt += 4
	}
	return fields
}

// compile returns a program that takes the frames that match any of the patterns.
func compile(patterns []pattern) (program []unix.SockFilter) {
	const filtersOwnClass = 0xffffffff
	for _, fields := range patterns {
		var tests []int
		for _, f := range fields {
			program = append(program,
				unix.SockFilter{Code: unix.BPF_LD | f.size | unix.BPF_ABS, K: f.at},
				unix.SockFilter{Code: unix.BPF_ALU | unix.BPF_AND | unix.BPF_K, K: f.mask},
				unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: f.value})
			tests = append(tests, len(program)-1)
		}
		for _, test := range tests {
			program[test].Jf = uint8(len(program) - test)
		}
		program = append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: filtersOwnClass})
	}
	return append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K})
}
