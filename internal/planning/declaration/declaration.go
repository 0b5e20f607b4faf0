// Package declaration gives the advice about a session's declared traffic that the server and the offline planner share.
// It has no state and does no I/O.
package declaration

import (
	"fmt"

	"github.com/modacast/modacast/controller"
)

// vlanTag is the size of the tag that a link's largest frame includes.
const vlanTag = 4

// Warnings returns a warning if a session's burst is below one full frame of its source's link.
func Warnings(session *controller.Session) []string {
	frame := session.Links[0].Hop.Egress.MaxFrame
	if session.VLAN == 0 {
		frame -= vlanTag
	}
	if session.Traffic.Burst >= frame {
		return nil
	}
	return []string{fmt.Sprintf("The burst of %v is below one full frame of the source's link, which is %v, so the meter may drop every larger frame. "+
		"Declare at least %[2]v, unless the source sends only smaller frames.", session.Traffic.Burst, frame)}
}
