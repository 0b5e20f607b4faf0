package textfile

import (
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// Name gives one form to the spellings of a name that look alike: accents are
// composed, and spaces trimmed and made single. What could steer a terminal becomes U+FFFD.
func Name(text string) string {
	text = strings.Map(func(char rune) rune {
		switch {
		case char == '\u200b', char == '\ufeff':
			return -1
		case steers(char) && !unicode.IsSpace(char):
			return unicode.ReplacementChar
		}
		return char
	}, text)
	return norm.NFC.String(strings.Join(strings.Fields(text), " "))
}

// Printable quotes a name that would break a table's lines or steer a terminal.
func Printable(name string) string {
	if strings.ContainsFunc(name, steers) {
		return strconv.Quote(name)
	}
	return name
}

func steers(char rune) bool {
	return unicode.IsControl(char) || char > unicode.MaxLatin1 && unicode.In(char, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
