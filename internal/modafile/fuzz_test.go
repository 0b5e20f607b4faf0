package modafile_test

import (
	"bytes"
	"os"
	"testing"
	"unicode/utf8"

	"github.com/modacast/modacast/internal/modafile"
	"github.com/modacast/modacast/internal/textfile"
)

func FuzzParse(f *testing.F) {
	example, err := os.ReadFile("../../examples/fork.json")
	if err != nil {
		f.Fatal(err)
	}
	for _, seed := range [][]byte{example, []byte("\xff\xfe{\x00}\x00"), []byte("{\"source\": \"Z\xfcrich\"}"), []byte(`<?xml encoding="latin1"?>`)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, saved []byte) {
		text, _, err := textfile.ReadGuessing("-", bytes.NewReader(saved))
		if err != nil {
			return
		}
		if !utf8.Valid(text) {
			t.Fatalf("it is read as %q", text)
		}
		if problem, err := modafile.Parse(text); err == nil {
			if err := problem.Validate(); err != nil {
				t.Fatal(err)
			}
			_, _ = modafile.ParseAnswer(problem, text)
		}
	})
}
