// Package declaration gives the advice about a session's declared traffic that the server and the offline planner share.
// It has no state and does no I/O.
package declaration

import (
	"fmt"

	"github.com/modacast/modacast/topology"
)

// vlanTag is the size of the tag that a link's largest frame includes.
const vlanTag = 4

// Warnings returns a warning if a session's burst is below one full frame of its source's link. That link's
// largest frame is given with its tag.
func Warnings(burst, frame topology.Size, vlan uint16) []string {
	if vlan == 0 {
		frame -= vlanTag
	}
	if burst >= frame {
		return nil
	}
	return []string{fmt.Sprintf("The burst of %v is below one full frame of the source's link, which is %v, so the meter may drop every larger frame. "+
		"Declare at least %[2]v, unless the source sends only smaller frames.", burst, frame)}
}
