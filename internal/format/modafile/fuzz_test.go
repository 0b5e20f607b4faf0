package modafile_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"testing"
	"unicode/utf8"

	"github.com/modacast/modacast/internal/cli/verify"
	"github.com/modacast/modacast/internal/format/modafile"
	"github.com/modacast/modacast/internal/format/textfile"
	"github.com/modacast/modacast/solver"
)

func FuzzParse(f *testing.F) {
	example, err := os.ReadFile("../../../examples/fork.json")
	if err != nil {
		f.Fatal(err)
	}
	runs, err := os.ReadFile("../../../examples/runs.json")
	if err != nil {
		f.Fatal(err)
	}
	choices, err := os.ReadFile("../../../examples/choices.json")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(choices)
	f.Add(bytes.Replace(choices, []byte("work-conserving"), []byte("held"), 1))
	f.Add(runs)
	f.Add(bytes.Replace(runs, []byte("work-conserving"), []byte("held"), 1))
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
		problem, err := modafile.Parse(text)
		if err != nil {
			return
		}
		_, _ = modafile.ParseAnswer(problem, text)
		// Parse leaves it to the solver to refuse a problem that makes no sense.
		solution, err := solver.Solve(t.Context(), problem)
		if err != nil {
			return
		}
		written, err := json.Marshal(modafile.NewAnswer(problem, solution, 0))
		if err != nil {
			t.Fatal(err)
		}
		read, err := modafile.ParseAnswer(problem, written)
		if err == nil {
			err = verify.Answer(problem, read)
		}
		if err != nil && !errors.Is(err, verify.ErrWorkLimit) {
			t.Fatalf("%v in %s", err, written)
		}
	})
}
