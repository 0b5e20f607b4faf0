package store_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/modacast/modacast/store"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func load(t *testing.T, folder string) (map[string][]byte, error) {
	t.Helper()
	file, err := store.OpenFile(folder)
	if err != nil {
		return nil, err
	}
	defer func() { check(t, file.Close()) }()
	return file.Load(t.Context())
}

func filled(t *testing.T) (folder string, records map[string][]byte) {
	t.Helper()
	folder, records = filepath.Join(t.TempDir(), "new"), map[string][]byte{}
	for i := range 40 {
		records[fmt.Sprint("séance", i)] = bytes.Repeat([]byte{byte(i)}, 100*i+1)
	}
	file, err := store.OpenFile(folder)
	check(t, err)
	check(t, file.Save(t.Context(), map[string][]byte{"gone": {1}, "séance0": {2}}))
	records["gone"], records["never there"] = nil, nil
	// Twice, so that both of bbolt's headers lead to the same records.
	check(t, file.Save(t.Context(), records))
	check(t, file.Save(t.Context(), records))
	check(t, file.Close())
	maps.DeleteFunc(records, func(_ string, record []byte) bool { return record == nil })
	return folder, records
}

func TestRecordsComeBack(t *testing.T) {
	folder, want := filled(t)
	got, err := load(t, folder)
	if check(t, err); !maps.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %d records, want %d", len(got), len(want))
	}
	file, err := store.OpenFile(folder)
	check(t, err)
	if _, err := store.OpenFile(folder); err == nil || !strings.Contains(err.Error(), "another modacast has it open") {
		t.Errorf("a second opening gave %v", err)
	}
	check(t, file.Close())
}

func TestDamageIsReportedAndNothingIsChanged(t *testing.T) {
	folder, want := filled(t)
	whole, err := os.ReadFile(filepath.Join(folder, store.FileName))
	check(t, err)
	rng, reported := rand.New(rand.NewPCG(1, 2)), 0
	for trial := range 150 {
		spoilt := bytes.Clone(whole)
		switch page := rng.IntN(len(whole)/4096) * 4096; trial % 5 {
		case 0:
			spoilt = spoilt[:min(trial*trial*10, page)]
		case 1:
			clear(spoilt[page : page+4096])
		case 2:
			spoilt[page+rng.IntN(48)] ^= 1 << rng.IntN(8)
		default:
			spoilt[rng.IntN(len(spoilt))] ^= 0xff
		}
		// Each has a file of its own, since bbolt keeps its lock on one that makes it panic.
		folder := t.TempDir()
		check(t, os.WriteFile(filepath.Join(folder, store.FileName), spoilt, 0o600))
		got, err := load(t, folder)
		after, _ := os.ReadFile(filepath.Join(folder, store.FileName))
		switch {
		case err == nil && !maps.EqualFunc(got, want, bytes.Equal):
			t.Errorf("trial %d: %d records came back, not as they were written", trial, len(got))
		case err != nil && (!strings.Contains(err.Error(), "it is damaged, and has not been changed") || !bytes.Equal(after, spoilt)):
			t.Errorf("trial %d: got %v, or the file was changed", trial, err)
		case err != nil:
			reported++
		}
	}
	if reported < 30 {
		t.Errorf("only %d trials hit anything", reported)
	}
}

func TestALaterFormatIsRefused(t *testing.T) {
	folder, _ := filled(t)
	db, err := bbolt.Open(filepath.Join(folder, store.FileName), 0o600, nil)
	check(t, err)
	check(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte("about")).Put([]byte("version"), []byte("2")) }))
	check(t, db.Close())
	if _, err := load(t, folder); err == nil || !strings.Contains(err.Error(), "format 2, from a later modacast") {
		t.Errorf("got %v", err)
	}
}

func TestAWriteThatFindsNoRoomLosesNothing(t *testing.T) {
	folder, want := filled(t)
	file, err := store.OpenFile(folder)
	check(t, err)
	var usual syscall.Rlimit
	check(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: usual.Max}))
	err = file.Save(t.Context(), map[string][]byte{"séance1": nil, "large": make([]byte, 2<<20)})
	check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual))
	if err == nil || !strings.Contains(err.Error(), "file too large") {
		t.Errorf("got %v", err)
	}
	want["small"] = []byte{7}
	check(t, file.Save(t.Context(), map[string][]byte{"small": {7}}))
	check(t, file.Close())
	if got, err := load(t, folder); err != nil || !maps.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %d records and %v", len(got), err)
	}
}
