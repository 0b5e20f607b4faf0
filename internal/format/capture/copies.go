package capture

import (
	"encoding/binary"
	"hash/crc64"
	"time"
)

const (
	// copyWindow is the longest that a packet takes from one interface of a machine to the next.
	copyWindow = 10 * time.Millisecond
	// comparedBytes is how much of two packets must be equal.
	comparedBytes = 96
)

var digestTable = crc64.MakeTable(crc64.ECMA)

// copyFinder notices a packet that was captured twice. It serves Linux's cooked v1 header, which does not say
// on which interface a packet was seen.
type copyFinder [1024]struct {
	digest uint64
	at     time.Duration
}

// repeats reports whether an equal packet was seen just before.
func (c *copyFinder) repeats(p *packet, at time.Duration) bool {
	digest := crc64.Checksum(p.ip[:min(len(p.ip), comparedBytes)], digestTable)
	last := &c[digest%uint64(len(c))]
	if last.digest == digest && (at-last.at).Abs() <= copyWindow {
		return true
	}
	last.digest = digest
	last.at = at
	return false
}

// numbered reports whether the packet has an IPv4 identification. Without one, a source may really send two
// equal packets.
func (p *packet) numbered() bool {
	return p.stream.Group.Is4() && binary.BigEndian.Uint16(p.ip[4:]) != 0
}
