// Package store keeps a plugin's sessions in a file.
package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"
)

const (
	// FileName is the file that [OpenFile] keeps in its folder.
	FileName = "sessions.db"
	// fileVersion is the layout of buckets. Each record has a version of its own.
	fileVersion = 1
	lockTimeout = time.Second
)

var (
	// Each value in the bucket of sessions starts with a checksum of its name and record.
	// The other bucket has the version, and a count that shows if any have gone missing.
	sessionsBucket, aboutBucket = []byte("sessions"), []byte("about")
	versionKey, countKey        = []byte("version"), []byte("count")
)

// File is a [plugin.Store] in bbolt. Only one process can have it open.
type File struct{ db *bbolt.DB }

// OpenFile opens the store in a folder, or makes it. A damaged one is not changed.
func OpenFile(folder string) (*File, error) {
	path := filepath.Join(folder, FileName)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = create(path)
	} else if err == nil && info.Size() == 0 {
		err = damaged(errors.New("it is empty"))
	}
	f := &File{}
	// Reading alone comes first, since opening a file for writing can change it.
	for _, readOnly := range []bool{true, false} {
		if err == nil {
			err = f.open(path, readOnly)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", path, err)
	}
	return f, nil
}

func (f *File) open(path string, readOnly bool) error {
	return guarded(func() (err error) {
		f.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout, ReadOnly: readOnly, PreLoadFreelist: true, FreelistType: bbolt.FreelistMapType})
		switch {
		case errors.Is(err, berrors.ErrTimeout):
			return errors.New("another modacast has it open")
		case errors.As(err, new(*fs.PathError)):
			return err
		case err != nil:
			return damaged(err)
		case readOnly:
			defer f.db.Close() //nolint:errcheck // It was only read.
			return f.db.View(func(tx *bbolt.Tx) error { return each(tx, func([]byte, []byte) {}) })
		}
		return nil
	})
}

// create makes the file under another name, so that an empty one is always a damaged one.
func create(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	draft := path + "." + strconv.Itoa(os.Getpid())
	defer os.Remove(draft) //nolint:errcheck // It is only a second name by then.
	db, err := bbolt.Open(draft, 0o600, nil)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucket(sessionsBucket)
		about, aboutErr := tx.CreateBucket(aboutBucket)
		if err = errors.Join(err, aboutErr); err != nil {
			return err
		}
		return errors.Join(about.Put(versionKey, decimal(fileVersion)), about.Put(countKey, decimal(0)))
	})
	if err = errors.Join(err, db.Close()); err != nil {
		return err
	}
	if err := os.Link(draft, path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}

func decimal(number int) []byte { return strconv.AppendInt(nil, int64(number), 10) }

func damaged(cause error) error {
	return fmt.Errorf("it is damaged, and has not been changed (%w); put a copy back, or move it away to start with no sessions", cause)
}

// guarded turns the panics and faults with which bbolt meets a damaged page into errors.
func guarded(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged(fmt.Errorf("%v", cause))
		}
	}()
	return read()
}

func checksum(name, record []byte) []byte {
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.ChecksumIEEE(name), crc32.IEEETable, record))
}

// each checks the whole store, and shows every record to visit.
func each(tx *bbolt.Tx, visit func(name, record []byte)) error {
	sessions, about := tx.Bucket(sessionsBucket), tx.Bucket(aboutBucket)
	if sessions == nil || about == nil {
		return damaged(errors.New("it is not modacast's, or a bucket is missing"))
	}
	if version, err := strconv.Atoi(string(about.Get(versionKey))); err != nil || version < 1 {
		return damaged(errors.New("it has no version"))
	} else if version > fileVersion {
		return fmt.Errorf("it is in format %d, from a later modacast; this one reads up to %d", version, fileVersion)
	}
	count := 0
	var last []byte
	if err := sessions.ForEach(func(name, value []byte) error {
		if len(value) < crc32.Size || !bytes.Equal(value[:crc32.Size], checksum(name, value[crc32.Size:])) || bytes.Compare(name, last) <= 0 {
			return damaged(fmt.Errorf("the record %.70q is not as it was written", name))
		}
		count, last = count+1, name
		visit(name, value[crc32.Size:])
		return nil
	}); err != nil {
		return err
	}
	if want := about.Get(countKey); !bytes.Equal(want, decimal(count)) {
		return damaged(fmt.Errorf("it has %d records, and should have %.10s", count, want))
	}
	return nil
}

// Load implements [plugin.Store].
func (f *File) Load(context.Context) (map[string][]byte, error) {
	records := map[string][]byte{}
	err := guarded(func() error {
		return f.db.View(func(tx *bbolt.Tx) error {
			return each(tx, func(name, record []byte) { records[string(name)] = bytes.Clone(record) })
		})
	})
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", f.db.Path(), err)
	}
	return records, nil
}

// Save implements [plugin.Store]. It writes all of the records or none.
func (f *File) Save(_ context.Context, records map[string][]byte) error {
	err := guarded(func() error { return f.db.Update(func(tx *bbolt.Tx) error { return write(tx, records) }) })
	if err != nil {
		return fmt.Errorf("store %s: %w", f.db.Path(), err)
	}
	return nil
}

func write(tx *bbolt.Tx, records map[string][]byte) error {
	sessions, about := tx.Bucket(sessionsBucket), tx.Bucket(aboutBucket)
	count, err := strconv.Atoi(string(about.Get(countKey)))
	for name, record := range records {
		key := []byte(name)
		if sessions.Get(key) != nil {
			count--
		}
		if record == nil {
			err = errors.Join(err, sessions.Delete(key))
		} else {
			count, err = count+1, errors.Join(err, sessions.Put(key, append(checksum(key, record), record...)))
		}
	}
	return errors.Join(err, about.Put(countKey, decimal(count)))
}

// Close closes the file.
func (f *File) Close() error { return f.db.Close() }
