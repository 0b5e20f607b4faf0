// Package modafile reads and writes the JSON files of MODA problems and answers. It
// converts between bytes and the types of package solver, and uses textfile for limits
// and error positions. It has no state, does no I/O, and runs on the caller's goroutine.
package modafile

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/modacast/modacast/internal/format/plaintext"
	"github.com/modacast/modacast/solver"
)

type problemJSON struct {
	Source       *string    `json:"source"`
	Destinations []string   `json:"destinations"`
	MaxDelay     *integer   `json:"max_delay"`
	MaxSkew      *integer   `json:"max_skew"`
	Model        string     `json:"model"`
	Links        []linkJSON `json:"links"`
}

type linkJSON struct {
	From        *string   `json:"from"`
	To          *string   `json:"to"`
	Propagation *integer  `json:"propagation"`
	Variation   *integer  `json:"variation"`
	MinBudget   *integer  `json:"min_budget"`
	Cost        *costJSON `json:"cost"`
	JoinsRun    bool      `json:"joins_run"`
}

type costJSON struct {
	Kind     string       `json:"kind"`
	Scale    *float64     `json:"scale"`
	Shift    *float64     `json:"shift"`
	Exponent *float64     `json:"exponent"`
	Decay    *float64     `json:"decay"`
	Points   [][]*float64 `json:"points"`
	Choices  [][]*float64 `json:"choices"`
}

// Parse reads a problem. It checks the syntax, and leaves validation to the solver.
func Parse(text []byte) (solver.Problem, error) {
	var file problemJSON
	if err := decodeStrictly(text, &file); err != nil {
		return solver.Problem{}, err
	}
	if err := requireKeys(key{"source", file.Source != nil}, key{"destinations", file.Destinations != nil},
		key{"max_delay", file.MaxDelay != nil}, key{"links", file.Links != nil}); err != nil {
		return solver.Problem{}, err
	}
	p := solver.Problem{
		Source: *file.Source, Destinations: file.Destinations,
		MaxDelay: int64(*file.MaxDelay), MaxSkew: (*int64)(file.MaxSkew),
		Links: make([]solver.Link, len(file.Links)),
	}
	switch strings.ToLower(strings.TrimSpace(file.Model)) {
	case "", solver.Held.String():
	case solver.WorkConserving.String():
		p.Model = solver.WorkConserving
	default:
		return solver.Problem{}, fmt.Errorf("model %q is neither %q nor %q", file.Model, solver.Held, solver.WorkConserving)
	}
	for i, link := range file.Links {
		var err error
		p.Links[i], err = link.convert()
		if err != nil {
			return solver.Problem{}, fmt.Errorf("link %d: %w", i+1, err)
		}
	}
	nodes := nodesOf(p)
	for i := range p.Links {
		p.Links[i].From = nodes.find(p.Links[i].From)
	}
	p.Destinations = convert(p.Destinations, nodes.find)
	return p, nil
}

func (l linkJSON) convert() (solver.Link, error) {
	if err := requireKeys(key{"from", l.From != nil}, key{"to", l.To != nil}, key{"propagation", l.Propagation != nil},
		key{"variation", l.Variation != nil}, key{"cost", l.Cost != nil}); err != nil {
		return solver.Link{}, err
	}
	cost, err := l.Cost.convert()
	if err != nil {
		return solver.Link{}, fmt.Errorf("cost of %s->%s: %w", plaintext.Line(*l.From), plaintext.Line(*l.To), err)
	}
	return solver.Link{
		From: *l.From, To: *l.To, Cost: cost, JoinsRun: l.JoinsRun,
		Propagation: int64(*l.Propagation), Variation: int64(*l.Variation), MinBudget: int64(valueOr(l.MinBudget, 0)),
	}, nil
}

func (c costJSON) convert() (solver.Cost, error) {
	kind := strings.ToLower(strings.TrimSpace(c.Kind))
	if c.Choices != nil && kind != "choices" {
		return nil, fmt.Errorf(`the key "choices" needs the kind "choices", not %q`, c.Kind)
	}
	switch kind {
	case "choices":
		return c.convertChoices()
	case "power":
		if c.Scale == nil || c.Decay != nil || c.Points != nil {
			return nil, errors.New(`a power cost takes "scale", and optionally "shift" and "exponent"`)
		}
		return solver.Power{Scale: *c.Scale, Shift: valueOr(c.Shift, 0), Exponent: valueOr(c.Exponent, 1)}, nil
	case "exponential":
		if c.Scale == nil || c.Decay == nil || c.Shift != nil || c.Exponent != nil || c.Points != nil {
			return nil, errors.New(`an exponential cost takes "scale" and "decay"`)
		}
		return solver.Exponential{Scale: *c.Scale, Decay: *c.Decay}, nil
	case "piecewise":
		if c.Points == nil || c.Scale != nil || c.Decay != nil || c.Shift != nil || c.Exponent != nil {
			return nil, errors.New(`a piecewise cost takes "points"`)
		}
		points := make(solver.Piecewise, len(c.Points))
		for i, pair := range c.Points {
			if len(pair) != 2 || pair[0] == nil || pair[1] == nil {
				return nil, fmt.Errorf("point %d is not a pair of numbers [budget, cost]", i+1)
			}
			points[i] = solver.Point{Budget: *pair[0], Cost: *pair[1]}
		}
		return points, nil
	}
	return nil, fmt.Errorf(`kind %q is not "power", "exponential", "piecewise" or "choices"`, c.Kind)
}

func (c costJSON) convertChoices() (solver.Cost, error) {
	if c.Choices == nil || c.Points != nil || c.Scale != nil || c.Decay != nil || c.Shift != nil || c.Exponent != nil {
		return nil, errors.New(`a cost of the kind "choices" takes "choices", a list of [budget, cost]`)
	}
	choices := make(solver.Choices, len(c.Choices))
	for i, pair := range c.Choices {
		if len(pair) != 2 || pair[0] == nil || pair[1] == nil {
			return nil, fmt.Errorf("choice %d is not a pair of numbers [budget, cost]", i+1)
		}
		budget := *pair[0]
		if budget != math.Trunc(budget) || budget < 0 || budget > solver.MaxValue {
			return nil, fmt.Errorf("the budget of choice %d must be a whole number from 0 to 2^40, but is %v", i+1, budget)
		}
		choices[i] = solver.Choice{Budget: int64(budget), Cost: *pair[1]}
	}
	return choices, nil
}

func valueOr[T any](value *T, fallback T) T {
	if value == nil {
		return fallback
	}
	return *value
}
