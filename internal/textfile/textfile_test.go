package textfile_test

import (
	"strings"
	"testing"

	"github.com/modacast/modacast/internal/textfile"
)

func TestEveryUnicodeFormReadsTheSame(t *testing.T) {
	for name, saved := range map[string]string{
		"UTF-8":              "{é}",
		"UTF-8 with mark":    "\xef\xbb\xbf{é}",
		"UTF-16LE with mark": "\xff\xfe{\x00\xe9\x00}\x00",
		"UTF-16BE with mark": "\xfe\xff\x00{\x00\xe9\x00}",
		"UTF-16LE":           "{\x00\xe9\x00}\x00",
		"UTF-16BE":           "\x00{\x00\xe9\x00}",
		"UTF-32LE with mark": "\xff\xfe\x00\x00{\x00\x00\x00\xe9\x00\x00\x00}\x00\x00\x00",
	} {
		if got, err := textfile.Read("-", strings.NewReader(saved)); err != nil || string(got) != "{é}" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestACodePageIsNotGuessed(t *testing.T) {
	_, err := textfile.Read("-", strings.NewReader("{\n \"caf\xe9\"}"))
	if err == nil || !strings.Contains(err.Error(), "line 2, column 6: byte 0xe9 is not UTF-8") {
		t.Errorf("got %v", err)
	}
}
