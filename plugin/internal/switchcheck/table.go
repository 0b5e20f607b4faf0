package switchcheck

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
)

const (
	typeMultipartRequest, typeMultipartReply = 18, 19
	multipartTableFeatures                   = 12
	multipartHeader                          = 8
	// tableHeader is the fixed part of a table's features. Its last four bytes are the number of entries.
	tableHeader = 64

	propertyInstructions, propertyApplyActions, propertyMatch = 0, 6, 8
	instructionApply, instructionMeter                        = 4, 6
	oxmClassBasic, oxmHeader                                  = 0x8000, 4

	// A tree has flowsPerTree flows on a switch. The flows that belong to no session, and ordinary forwarding, get
	// a quarter of the table, and at least leastOtherFlows.
	flowsPerTree, leastOtherFlows = 2, 48
)

// neededField is a match field of our flows, by its number in the basic OXM class.
type neededField struct {
	name   string
	number uint8
	masked bool
}

var neededFields = []neededField{
	{"in_port", 0, false}, {"eth_dst", 3, true}, {"eth_src", 4, true}, {"eth_type", 5, false}, {"vlan_vid", 6, false}, {"ip_proto", 10, false},
	{"ipv4_src", 11, false}, {"ipv4_dst", 12, false}, {"ipv6_src", 26, false}, {"ipv6_dst", 27, false}, {"icmpv6_type", 29, false},
}

// tableVerdict is what a flow table's features mean for sessions. Its zero value finds nothing lacking.
type tableVerdict struct {
	fault, meterFault error
	trees             int
}

// tableFeatures describes one flow table. properties has the body of each property, by its type.
type tableFeatures struct {
	id         uint8
	entries    uint32
	properties map[uint16][]byte
}

// judgeTable reads the features of our table. What a switch does not tell is left to show when it is given rules.
func judgeTable(ctx context.Context, sw openflow.Exchanger, id uint8) (tableVerdict, error) {
	// A request with no entries only reads.
	replies, err := sw.Exchange(ctx, &openflow.Unknown{Type: typeMultipartRequest, Body: []byte{1: multipartTableFeatures, multipartHeader - 1: 0}})
	if err != nil && !reconcile.Refused(err) {
		return tableVerdict{}, err
	}
	var tables []tableFeatures
	for _, reply := range replies {
		if page, ok := reply.(*openflow.Unknown); ok && page.Type == typeMultipartReply && len(page.Body) >= multipartHeader {
			tables = append(tables, parseTables(page.Body[multipartHeader:])...)
		}
	}
	if len(tables) == 0 {
		return tableVerdict{}, nil
	}
	at := slices.IndexFunc(tables, func(t tableFeatures) bool { return t.id == id })
	if at < 0 {
		return tableVerdict{fault: fmt.Errorf("its switch has no flow table %d; its first is table %d, which --table can name", id, tables[0].id)}, nil
	}
	return tables[at].verdict(), nil
}

// parseTables decodes a page of table features, as far as it is well formed.
func parseTables(page []byte) (tables []tableFeatures) {
	for len(page) >= tableHeader {
		length := int(binary.BigEndian.Uint16(page))
		if length < tableHeader || length > len(page) {
			break
		}
		table := tableFeatures{id: page[2], entries: binary.BigEndian.Uint32(page[tableHeader-4:]), properties: map[uint16][]byte{}}
		for kind, body := range properties(page[tableHeader:length], 8) {
			// A long list may be split over several properties.
			table.properties[kind] = append(table.properties[kind], body...)
		}
		tables = append(tables, table)
		page = page[length:]
	}
	return tables
}

func (t tableFeatures) verdict() (v tableVerdict) {
	if t.lacks(propertyInstructions, instructionMeter) {
		v.meterFault = fmt.Errorf("its flow table %d has no meter instruction, so it cannot police a source", t.id)
	}
	if t.entries > 0 {
		entries := int(min(t.entries, 1<<30))
		v.trees = (entries - max(entries/4, leastOtherFlows)) / flowsPerTree
	}
	var lack error
	switch fields := t.missingFields(); {
	case t.lacks(propertyInstructions, instructionApply):
		lack = errors.New("has no apply-actions instruction")
	case t.lacks(propertyApplyActions, actionGroup):
		lack = errors.New("cannot hand a packet to a group")
	case t.lacks(propertyApplyActions, actionOutput):
		lack = errors.New("has no output action, which probes need")
	case len(fields) > 0:
		lack = fmt.Errorf("cannot match %s", strings.Join(fields, ", "))
	case t.entries > 0 && v.trees < 1:
		lack = fmt.Errorf("holds only %d flows, and one session needs %d in all", t.entries, leastOtherFlows+flowsPerTree)
	default:
		return v
	}
	return tableVerdict{fault: fmt.Errorf("its switch's flow table %d %w; choose another table with --table, if it has one", t.id, lack)}
}

// lacks reports whether the table lists its instructions or actions, and leaves one out.
func (t tableFeatures) lacks(property, wanted uint16) bool {
	list, listed := t.properties[property]
	for kind := range properties(list, 1) {
		if kind == wanted {
			return false
		}
	}
	return listed
}

func (t tableFeatures) missingFields() (missing []string) {
	list, listed := t.properties[propertyMatch]
	if !listed {
		return nil
	}
	maskable := map[uint8]bool{}
	for len(list) >= oxmHeader {
		length := oxmHeader
		switch binary.BigEndian.Uint16(list) {
		case oxmClassBasic:
			maskable[list[2]>>1] = maskable[list[2]>>1] || list[2]&1 == 1
		case 0xffff:
			// An experimenter's header is followed by the experimenter's id.
			length += 4
		}
		list = list[min(length, len(list)):]
	}
	for _, field := range neededFields {
		switch canMask, has := maskable[field.number]; {
		case !has:
			missing = append(missing, field.name)
		case field.masked && !canMask:
			missing = append(missing, field.name+" with a mask")
		}
	}
	return missing
}

// properties yields the type and body of each entry in a list, as far as the list is well formed. An entry's length
// counts its 4-byte header, but not the padding to a multiple of align.
func properties(list []byte, align int) func(yield func(uint16, []byte) bool) {
	const header = 4
	return func(yield func(uint16, []byte) bool) {
		for rest := list; len(rest) >= header; {
			length := int(binary.BigEndian.Uint16(rest[2:]))
			if length < header || length > len(rest) || !yield(binary.BigEndian.Uint16(rest), rest[header:length]) {
				return
			}
			rest = rest[min((length+align-1)/align*align, len(rest)):]
		}
	}
}
