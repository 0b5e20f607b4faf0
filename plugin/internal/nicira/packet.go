package nicira

import (
	"encoding/binary"
	"math"

	"github.com/modacast/modacast/openflow"
)

// The properties of the second form of packet-in.
const propertyPacket, propertyCookie, propertyMetadata = 0, 4, 6

// PacketIn reads either of Open vSwitch's own forms of packet-in, as far as its
// cookie, port and frame. It returns nil for any other message.
func PacketIn(raw []byte) *openflow.PacketIn {
	switch Subtype(raw) {
	case packetIn:
		return readFirstForm(raw[HeaderLength:])
	case packetIn2:
		return readSecondForm(raw[HeaderLength:])
	}
	return nil
}

func readFirstForm(body []byte) *openflow.PacketIn {
	const cookieAt, matchLengthAt, matchAt, gap = 8, 16, 24, 2
	if len(body) < matchAt {
		return nil
	}
	length := int(binary.BigEndian.Uint16(body[matchLengthAt:]))
	frameAt := matchAt + aligned(length) + gap
	if frameAt > len(body) {
		return nil
	}
	return &openflow.PacketIn{Cookie: binary.BigEndian.Uint64(body[cookieAt:]), Match: inPort(body[matchAt : matchAt+length]), Data: body[frameAt:]}
}

func readSecondForm(body []byte) *openflow.PacketIn {
	in := &openflow.PacketIn{Cookie: math.MaxUint64}
	for len(body) >= 4 {
		length := int(binary.BigEndian.Uint16(body[2:]))
		if length < 4 || length > len(body) {
			return nil
		}
		switch kind, value := binary.BigEndian.Uint16(body), body[4:length]; {
		case kind == propertyPacket:
			in.Data = value
		case kind == propertyCookie && len(value) == 12:
			in.Cookie = binary.BigEndian.Uint64(value[4:])
		case kind == propertyMetadata:
			in.Match = inPort(value)
		}
		body = body[min(aligned(length), len(body)):]
	}
	return in
}

// inPort finds the port among match fields, in OpenFlow's form or the older one.
func inPort(fields []byte) openflow.Match {
	for len(fields) >= 4 && len(fields) >= 4+int(fields[3]) {
		switch value := fields[4:]; string(fields[:4]) {
		case "\x80\x00\x00\x04":
			return openflow.Match{InPort: openflow.PortNo(binary.BigEndian.Uint32(value))}
		case "\x00\x00\x00\x02":
			return openflow.Match{InPort: WidenPort(binary.BigEndian.Uint16(value))}
		}
		fields = fields[4+int(fields[3]):]
	}
	return openflow.Match{}
}

// WidenPort gives the number of a port that OpenFlow 1.0 writes in 16 bits.
func WidenPort(port uint16) openflow.PortNo {
	const firstReserved = 0xff00
	if port >= firstReserved {
		return 0xffff0000 | openflow.PortNo(port)
	}
	return openflow.PortNo(port)
}

func aligned(length int) int { return (length + 7) &^ 7 }
