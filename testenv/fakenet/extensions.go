package fakenet

import (
	"encoding/binary"
	"strings"

	"github.com/modacast/modacast/openflow"
)

// A fake switch has the few extensions of Open vSwitch that copying a stream needs. Its only register is
// the top bit of reg13, called the mark here.
const (
	// matchUnmarked is reg13=0/0x80000000.
	matchUnmarked = "\x00\x01\x1b\x08\x00\x00\x00\x00\x80\x00\x00\x00"

	actionExperimenter = 0xffff
	nicira             = "\x00\x00\x23\x20"
	// loadMark is load:1->reg13[31].
	loadMark = nicira + "\x00\x07\x07\xc0\x00\x01\x1a\x04\x00\x00\x00\x00\x00\x00\x00\x01"
	// resubmitPrefix is followed by a table, and controllerPrefix by properties of 8 bytes each.
	resubmitPrefix   = nicira + "\x00\x0e\xff\xf8"
	controllerPrefix = nicira + "\x00\x25\x00\x00\x00\x00\x00\x00"
	meterProperty    = "\x00\x05\x00\x08"
)

func knownExtension(action openflow.UnknownAction) bool {
	body := action.Body
	return action.Type == actionExperimenter && (body == loadMark || strings.HasPrefix(body, resubmitPrefix) || strings.HasPrefix(body, controllerPrefix))
}

// applyExtension runs an action that knownExtension accepts.
func (p *pass) applyExtension(t *transit, action openflow.UnknownAction) {
	if action.Body == loadMark {
		t.marked = 1
	} else if table, resubmits := strings.CutPrefix(action.Body, resubmitPrefix); resubmits {
		p.walk(*t, table[0])
	} else if p.copyPasses(t, action.Body[len(controllerPrefix):]) {
		p.output(*t, openflow.PortController)
	}
}

// copyPasses reports whether the meter that a controller action names, if any, lets a copy through.
func (p *pass) copyPasses(t *transit, properties string) bool {
	for ; len(properties) >= 8; properties = properties[8:] {
		if id, names := strings.CutPrefix(properties, meterProperty); names {
			m := p.sw.meters[openflow.MeterID(binary.BigEndian.Uint32([]byte(id)))]
			return m == nil || p.dry || m.passes(len(t.data), p.sw.net.now)
		}
	}
	return true
}
