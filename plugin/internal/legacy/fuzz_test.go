package legacy

import (
	"bytes"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
)

// recording is a switch that says what it was given, and hears nothing.
type recording struct {
	net.Conn
	text io.Reader
}

func (r recording) Read(buffer []byte) (int, error) { return r.text.Read(buffer) }
func (recording) Write(data []byte) (int, error)    { return len(data), nil }
func (recording) Close() error                      { return nil }
func (recording) SetWriteDeadline(time.Time) error  { return nil }
func (recording) RemoteAddr() net.Addr              { return nil }

func FuzzServe(f *testing.F) {
	features := message(typeFeaturesReply, make([]byte, featuresLength-8+2*portLength)...)
	f.Add(slices.Concat(features, features, message(typeEchoRequest), message(typePortStatus, make([]byte, 8+portLength)...)))
	f.Fuzz(func(t *testing.T, text []byte) {
		conn, err := Accept(recording{text: bytes.NewReader(text)})
		if err != nil {
			return
		}
		ports := 0
		err = conn.Serve(func(m openflow.Message, _ time.Time) {
			if page, ok := m.(*openflow.Page[openflow.Port]); ok {
				ports += len(page.Entries)
			}
		})
		if err == nil || ports*portLength > len(text) {
			t.Fatalf("%d bytes gave %d ports, and %v", len(text), ports, err)
		}
	})
}
