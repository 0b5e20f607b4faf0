// Package switchname says which switch a setting refers to.
//
// A setting gives a switch's name, or its datapath id in hexadecimal. Mininet has switches called a1 and e2, so an id
// that has letters needs a leading 0x, or all of its 16 digits.
package switchname

import (
	"regexp"
	"strconv"
	"strings"
)

var idPattern = regexp.MustCompile(`^(?:0x[[:xdigit:]]{1,16}|[[:xdigit:]]{16}|\d{1,16})$`)

// ID returns the datapath id that a text gives, or false if the text is a name.
func ID(text string) (id uint64, isID bool) {
	id, err := strconv.ParseUint(strings.TrimPrefix(text, "0x"), 16, 64)
	return id, err == nil && idPattern.MatchString(text)
}

// Matches reports whether a text refers to the switch with this id and name.
func Matches(text string, id uint64, name string) bool {
	if given, isID := ID(text); isID {
		return given == id
	}
	return text == name
}
