package modafile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"reflect"
	"strconv"
	"strings"

	"github.com/modacast/modacast/internal/textfile"
)

// integer also accepts 300.0 and 3e2, which spreadsheets and scripts write.
type integer int64

func (n *integer) UnmarshalJSON(text []byte) error {
	value, err := strconv.ParseFloat(string(text), 64)
	if err != nil || value != math.Trunc(value) || math.Abs(value) >= 1<<53 {
		return &json.UnmarshalTypeError{Value: string(text), Type: reflect.TypeFor[integer]()}
	}
	*n = integer(value)
	return nil
}

type key struct {
	name    string
	present bool
}

func requireKeys(keys ...key) error {
	for _, k := range keys {
		if !k.present {
			return fmt.Errorf("%q is missing", k.name)
		}
	}
	return nil
}

// decodeStrictly refuses unknown keys, since a misspelt "max_skew" would
// otherwise drop a bound without a word.
func decodeStrictly(text []byte, into any) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		return explain(text, err)
	}
	if rest := bytes.TrimLeft(text[decoder.InputOffset():], " \t\r\n\x1a"); len(rest) > 0 {
		return fmt.Errorf("%s: more text follows the JSON object", textfile.Position(text, len(text)-len(rest)))
	}
	return nil
}

func explain(text []byte, err error) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("%s: not valid JSON: %w", textfile.Position(text, int(syntax.Offset)-1), err)
	}
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := "the file"
		if mismatch.Field != "" {
			field = strconv.Quote(mismatch.Field)
		}
		return fmt.Errorf("%s must be %s, but is %s", field, kindNames[mismatch.Type.Kind()], mismatch.Value)
	}
	switch {
	case errors.Is(err, io.EOF):
		return errors.New("the file is empty")
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the file ends in the middle of its JSON")
	}
	return errors.New(strings.Replace(err.Error(), "json: unknown field", "unknown key", 1))
}

var kindNames = map[reflect.Kind]string{
	reflect.Int64: "a whole number up to 2^40", reflect.Float64: "a finite number", reflect.String: "a string",
	reflect.Slice: "a list", reflect.Struct: "an object", reflect.Map: "an object",
}
