// Package settings reads the files and environment variables that configure modacast.
//
// It owns the formats of the configuration file and the sessions file, the mapping from flags to
// variables, and the names of the ways to attach. It calls package controller to validate
// sessions and policies. It keeps no state and starts no goroutines.
package settings

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/internal/format/textfile"
)

// field parses and stores the value of one YAML key.
type field func(value *yaml.Node) error

// lineError is an error whose message already has a line number.
type lineError struct{ error }

func (e lineError) Unwrap() error { return e.error }

func errorAt(node *yaml.Node, format string, args ...any) error {
	return lineError{fmt.Errorf("line %d: %w", node.Line, fmt.Errorf(format, args...))}
}

// document parses a file that holds one YAML document. It returns nil if the file is empty.
func document(text []byte) (*yaml.Node, error) {
	// Text that was copied from a web page can have a no-break space after a key's colon.
	return textfile.YAML(bytes.ReplaceAll(text, []byte(":\u00a0"), []byte(": ")))
}

func isEmpty(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// keyOf returns a key in its usual spelling.
func keyOf(node *yaml.Node) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(node.Value)), "_", "-")
}

// readMapping passes each value of a YAML mapping to the field for its key. Keys are not case-sensitive, and
// may have '_' in place of '-'.
func readMapping(node *yaml.Node, fields map[string]field, required ...string) error {
	node = resolve(node)
	if node.Kind != yaml.MappingNode {
		return errorAt(node, "keys with values are expected here, such as %q", slices.Min(slices.Collect(maps.Keys(fields)))+": ...")
	}
	seen := map[string]bool{}
	for pair := range slices.Chunk(node.Content, 2) {
		key := keyOf(pair[0])
		switch {
		case fields[key] == nil:
			return errorAt(pair[0], "unknown key %q%s", pair[0].Value, suggest(key, slices.Sorted(maps.Keys(fields))))
		case seen[key]:
			return errorAt(pair[0], "%s is given twice", key)
		}
		seen[key] = true
		if err := fields[key](resolve(pair[1])); errors.As(err, new(lineError)) {
			return err
		} else if err != nil {
			return errorAt(pair[1], "%s: %w", key, err)
		}
	}
	for _, key := range required {
		if !seen[key] {
			return errorAt(node, "%s is missing", key)
		}
	}
	return nil
}

// scalar returns a field that accepts a single value, and passes its text to set.
func scalar(set func(text string) error) field {
	return func(node *yaml.Node) error {
		switch {
		case node.Kind != yaml.ScalarNode:
			return errors.New("one value is expected")
		case isEmpty(node):
			return errors.New("its value is missing")
		}
		return set(strings.TrimSpace(node.Value))
	}
}

// into returns a field that parses a single value, and stores it in target.
func into[T any](target *T, parse func(string) (T, error)) field {
	return scalar(func(text string) (err error) {
		*target, err = parse(text)
		return err
	})
}

// each returns a field that passes every entry of a list to item. A single value counts as a list of one.
func each(item field) field {
	return func(node *yaml.Node) error {
		if isEmpty(node) {
			return nil
		}
		if node.Kind != yaml.SequenceNode {
			return item(node)
		}
		for _, entry := range node.Content {
			if err := item(resolve(entry)); err != nil {
				return err
			}
		}
		return nil
	}
}
