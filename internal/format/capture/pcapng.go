package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"time"
)

// The kinds of block, and the codes of their options.
const (
	blockSection    = 0x0a0d0d0a
	blockInterface  = 1
	blockOldPacket  = 2
	blockSimple     = 3
	blockStatistics = 5
	blockPacket     = 6

	optionResolution     = 9
	optionTimeOffset     = 14
	optionDropCount      = 4
	optionInterfaceDrops = 5
	optionSystemDrops    = 7
)

const (
	byteOrderMagic = 0x1a2b3c4d
	// maxInterfaces bounds the memory that a section can take.
	maxInterfaces = 1 << 16
	// maxDrops is beyond any real count. Some programs write all ones for a count that they do not know.
	maxDrops = 1 << 40
)

// fixedParts gives the size of the fields before the data and options, for the kinds of block that are read.
var fixedParts = [...]int{blockInterface: 8, blockOldPacket: 20, blockStatistics: 12, blockPacket: 20}

// pcapng reads the format that Wireshark and dumpcap write.
type pcapng struct {
	in *input
	// order and interfaces belong to the present section.
	order      binary.ByteOrder
	interfaces []ngInterface
	// earlierDrops sums the drops of the sections before.
	earlierDrops int64
}

type ngInterface struct {
	link           linkType
	ticksPerSecond uint64
	offset         time.Duration
	// Packets and statistics may both count the same drops.
	packetDrops, statedDrops int64
}

func (p *pcapng) missed() int64 {
	total := p.earlierDrops
	for _, port := range p.interfaces {
		total += max(port.packetDrops, port.statedDrops)
	}
	return total
}

func (p *pcapng) next() (record, error) {
	for {
		kind, body, err := p.block()
		if err != nil {
			return record{}, err
		}
		switch kind {
		case blockPacket, blockOldPacket:
			return p.packet(kind, body)
		case blockSimple:
			err = errors.New("it is a simple packet block, which has no timestamp")
		case blockInterface:
			err = p.addInterface(body)
		case blockStatistics:
			err = p.statistics(body)
		}
		if err != nil {
			return record{}, err
		}
	}
}

// block reads the next block. It skips the body of a kind that says nothing about packets.
func (p *pcapng) block() (kind uint32, body []byte, err error) {
	if err := p.in.begin(); err != nil {
		return 0, nil, err
	}
	header, err := p.in.take(8)
	if err != nil {
		return 0, nil, err
	}
	kind = p.order.Uint32(header)
	lengthField := [4]byte(header[4:])
	fixed := 0
	if kind == blockSection {
		if err := p.startSection(); err != nil {
			return 0, nil, err
		}
	} else if kind < uint32(len(fixedParts)) {
		fixed = fixedParts[kind]
	}

	length := p.order.Uint32(lengthField[:])
	rest := int64(length) - (p.in.offset - p.in.start) - 4
	if length%4 != 0 || rest < int64(fixed) || rest > math.MaxInt32 || fixed > 0 && length > bufferSize {
		return 0, nil, fmt.Errorf("a block of kind %d cannot have a length of %d bytes", kind, length)
	}
	if fixed == 0 {
		if err := p.in.skip(int(rest)); err != nil {
			return 0, nil, err
		}
		rest = 0
	}
	body, err = p.in.take(int(rest) + 4)
	if err != nil {
		return 0, nil, err
	}
	if closing := p.order.Uint32(body[rest:]); closing != length {
		return 0, nil, fmt.Errorf("the block's length is %d bytes at its start, and %d at its end", length, closing)
	}
	return kind, body[:rest], nil
}

// startSection reads a section's byte order and version.
func (p *pcapng) startSection() error {
	fields, err := p.in.take(8)
	if err != nil {
		return err
	}
	switch {
	case binary.LittleEndian.Uint32(fields) == byteOrderMagic:
		p.order = binary.LittleEndian
	case binary.BigEndian.Uint32(fields) == byteOrderMagic:
		p.order = binary.BigEndian
	default:
		return errors.New("the section's header has no byte-order mark")
	}
	if major := p.order.Uint16(fields[4:]); major != 1 {
		return fmt.Errorf("the section has version %d of the pcapng format, and only version 1 is known", major)
	}
	p.earlierDrops = p.missed()
	p.interfaces = p.interfaces[:0]
	return nil
}

// option returns the value of the first option with this code and size, or nil.
func (p *pcapng) option(options []byte, code uint16, size int) []byte {
	for len(options) >= 4 {
		length := int(p.order.Uint16(options[2:]))
		if 4+padded(length) > len(options) {
			return nil
		}
		if p.order.Uint16(options) == code && length == size {
			return options[4 : 4+length]
		}
		options = options[4+padded(length):]
	}
	return nil
}

func padded(length int) int { return (length + 3) &^ 3 }

// drops returns the count in an option, or zero if there is none.
func (p *pcapng) drops(options []byte, code uint16) int64 {
	if value := p.option(options, code, 8); value != nil && p.order.Uint64(value) < maxDrops {
		return int64(p.order.Uint64(value))
	}
	return 0
}

func (p *pcapng) addInterface(body []byte) error {
	if len(p.interfaces) == maxInterfaces {
		return fmt.Errorf("the section has more than %d interfaces", maxInterfaces)
	}
	port := ngInterface{link: linkType(p.order.Uint16(body)), ticksPerSecond: 1e6}
	options := body[fixedParts[blockInterface]:]
	if value := p.option(options, optionResolution, 1); value != nil {
		// The top bit chooses between a negative power of ten and one of two.
		switch exponent := value[0] & 0x7f; {
		case value[0] < 0x80 && exponent < 20:
			port.ticksPerSecond = uint64(math.Pow10(int(exponent)))
		case value[0] >= 0x80 && exponent < 64:
			port.ticksPerSecond = 1 << exponent
		default:
			return fmt.Errorf("an interface has the impossible timestamp resolution %#x", value[0])
		}
	}
	if value := p.option(options, optionTimeOffset, 8); value != nil {
		port.offset = time.Duration(p.order.Uint64(value)) * time.Second
	}
	p.interfaces = append(p.interfaces, port)
	return nil
}

func (p *pcapng) lookUp(number uint32) (*ngInterface, error) {
	if number >= uint32(len(p.interfaces)) {
		return nil, fmt.Errorf("it names interface %d, which the section has not described", number)
	}
	return &p.interfaces[number], nil
}

func (p *pcapng) statistics(body []byte) error {
	port, err := p.lookUp(p.order.Uint32(body))
	if err != nil {
		return err
	}
	options := body[fixedParts[blockStatistics]:]
	port.statedDrops = max(port.statedDrops, p.drops(options, optionInterfaceDrops)+p.drops(options, optionSystemDrops))
	return nil
}

func (p *pcapng) packet(kind uint32, body []byte) (record, error) {
	number := p.order.Uint32(body)
	if kind == blockOldPacket {
		number = uint32(p.order.Uint16(body))
	}
	port, err := p.lookUp(number)
	if err != nil {
		return record{}, err
	}
	ticks := uint64(p.order.Uint32(body[4:]))<<32 | uint64(p.order.Uint32(body[8:]))
	captured := p.order.Uint32(body[12:])
	original := p.order.Uint32(body[16:])
	if err := checkLengths(captured, original); err != nil {
		return record{}, err
	}
	data := body[fixedParts[blockPacket]:]
	if int(captured) > len(data) {
		return record{}, fmt.Errorf("it claims %d bytes, and its block has room for %d", captured, len(data))
	}
	port.packetDrops += p.drops(data[padded(int(captured)):], optionDropCount)

	if ticks/port.ticksPerSecond > math.MaxUint32 {
		return record{}, errors.New("its timestamp is after the year 2106")
	}
	high, low := bits.Mul64(ticks, uint64(time.Second))
	nanoseconds, _ := bits.Div64(high, low, port.ticksPerSecond)
	return record{time.Duration(nanoseconds) + port.offset, port.link, number, data[:captured], int(original)}, nil
}
