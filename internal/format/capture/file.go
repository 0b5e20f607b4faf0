// Package capture measures a multicast stream in a pcap or pcapng file, which may be compressed with gzip.
// It reads the file once, in constant memory. It has no shared state, and may be called from any goroutine.
//
// The package reads both formats itself. gopacket's readers cut link types to 8 bits, which loses Linux's
// cooked v2 header, allocate whatever a damaged length asks for, and take a pcapng file that is cut short
// for a whole one.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// maxPacket is the most that a packet may hold. It leaves room for Linux's largest offloaded packets.
	maxPacket = 1 << 19
	// bufferSize is the most that is read at once. It holds a packet with all of its options.
	bufferSize = 2 * maxPacket
)

// record is one captured packet.
type record struct {
	at   time.Duration
	link linkType
	// port is the number of the capture's interface.
	port uint32
	// data is what was captured. It is valid until the next record is read.
	data []byte
	// length is the packet's size before the snap length cut it.
	length int
}

// reader reads the records of one file format.
type reader interface {
	// next returns io.EOF at the end of a whole file.
	next() (record, error)
	// missed returns how many packets the file has so far said that the capture dropped.
	missed() int64
}

var errCutShort = errors.New("the file ends in the middle of it; the capture was cut short, or is still being written")

// input hands out a file's bytes without copying them.
type input struct {
	buffer *bufio.Reader
	offset int64
	// start is the offset of the packet or block that is being read.
	start int64
}

// begin marks the start of a packet or block. It returns io.EOF if the file ends here.
func (in *input) begin() error {
	in.start = in.offset
	_, err := in.buffer.Peek(1)
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return cutShort(err)
}

// take consumes count bytes, at most bufferSize. They are valid until the next call.
func (in *input) take(count int) ([]byte, error) {
	data, err := in.buffer.Peek(count)
	if err != nil {
		return nil, cutShort(err)
	}
	return data, in.skip(count)
}

func (in *input) skip(count int) error {
	skipped, err := in.buffer.Discard(count)
	in.offset += int64(skipped)
	return cutShort(err)
}

func cutShort(err error) error {
	if err != nil && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) {
		return errCutShort
	}
	return err
}

// otherCompressions are those that Wireshark or tcpdump's -z may have applied.
var otherCompressions = []struct{ magic, name string }{
	{"\x28\xb5\x2f\xfd", "zstd"}, {"\xfd7zX", "xz"}, {"\x04\x22\x4d\x18", "lz4"}, {"BZh", "bzip2"}, {"PK\x03\x04", "zip"},
}

// open recognises a file's format by its first bytes.
func open(file io.Reader) (*input, reader, error) {
	in := &input{buffer: bufio.NewReaderSize(file, bufferSize)}
	if magic, _ := in.buffer.Peek(2); string(magic) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(in.buffer)
		if err != nil {
			return nil, nil, fmt.Errorf("the gzip header is damaged: %w", err)
		}
		in.buffer = bufio.NewReaderSize(unpacked, bufferSize)
	}
	magic, err := in.buffer.Peek(4)
	switch {
	case len(magic) == 0 && errors.Is(err, io.EOF):
		return nil, nil, errors.New("it is empty")
	case err != nil:
		return nil, nil, fmt.Errorf("read the file's header: %w", cutShort(err))
	case binary.BigEndian.Uint32(magic) == blockSection:
		return in, &pcapng{in: in, order: binary.LittleEndian}, nil
	}
	for _, other := range otherCompressions {
		if bytes.HasPrefix(magic, []byte(other.magic)) {
			return nil, nil, fmt.Errorf("it is compressed with %s; unpack it, or pipe it to standard input", other.name)
		}
	}
	records, err := newPcap(in, [4]byte(magic))
	return in, records, err
}

// checkLengths rejects the lengths that no real packet has.
func checkLengths(captured, original uint32) error {
	if max(captured, original) > maxPacket {
		return fmt.Errorf("it claims a length of %d bytes, more than any packet has", max(captured, original))
	}
	if original == 0 {
		return errors.New("it claims a length of 0 bytes")
	}
	if captured > original {
		return fmt.Errorf("it claims that %d of its %d bytes were captured", captured, original)
	}
	return nil
}
