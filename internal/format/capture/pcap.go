package capture

import (
	"encoding/binary"
	"fmt"
	"time"
)

const (
	pcapHeader       = 24
	pcapRecordHeader = 16
)

// pcapTicks gives the unit of a timestamp's fraction for each magic number.
var pcapTicks = map[uint32]time.Duration{0xa1b2c3d4: time.Microsecond, 0xa1b23c4d: time.Nanosecond}

// pcap reads the classic format, which tcpdump writes.
type pcap struct {
	in    *input
	order binary.ByteOrder
	tick  time.Duration
	link  linkType
}

func newPcap(in *input, magic [4]byte) (reader, error) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		tick, known := pcapTicks[order.Uint32(magic[:])]
		if !known {
			continue
		}
		header, err := in.take(pcapHeader)
		if err != nil {
			return nil, fmt.Errorf("read the file's header: %w", err)
		}
		if major := order.Uint16(header[4:]); major != 2 {
			return nil, fmt.Errorf("it has version %d of the pcap format, and only version 2 is known", major)
		}
		// The upper half of the link type's field describes checksums.
		return &pcap{in, order, tick, linkType(order.Uint32(header[20:]))}, nil
	}
	return nil, fmt.Errorf("it is not a pcap or pcapng capture: it starts with the bytes % x; write one with tcpdump -w", magic)
}

func (p *pcap) next() (record, error) {
	if err := p.in.begin(); err != nil {
		return record{}, err
	}
	header, err := p.in.take(pcapRecordHeader)
	if err != nil {
		return record{}, err
	}
	seconds := time.Duration(p.order.Uint32(header)) * time.Second
	fraction := time.Duration(p.order.Uint32(header[4:])) * p.tick
	captured := p.order.Uint32(header[8:])
	original := p.order.Uint32(header[12:])
	if err := checkLengths(captured, original); err != nil {
		return record{}, err
	}
	if fraction > time.Second {
		return record{}, fmt.Errorf("its timestamp has %v as its fraction of a second", fraction)
	}
	data, err := p.in.take(int(captured))
	return record{at: seconds + fraction, link: p.link, data: data, length: int(original)}, err
}

// missed is zero, because the format has no place for the count.
func (*pcap) missed() int64 { return 0 }
