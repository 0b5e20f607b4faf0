package main

import (
	"fmt"

	"github.com/spf13/pflag"
)

const (
	defaultOpenFlow = "127.0.0.1:6653"
	defaultAPI      = "127.0.0.1:8653"
)

// quantityFlag is a flag whose value needs a unit.
type quantityFlag[T comparable] struct {
	value *T
	kind  string
	parse func(string) (T, error)
}

func addQuantity[T comparable](flags *pflag.FlagSet, value *T, name, kind string, parse func(string) (T, error), usage string) {
	flags.Var(quantityFlag[T]{value, kind, parse}, name, usage)
}

func (f quantityFlag[T]) Type() string { return f.kind }

func (f quantityFlag[T]) Set(text string) (err error) {
	*f.value, err = f.parse(text)
	return err
}

func (f quantityFlag[T]) String() string {
	var unset T
	if *f.value == unset {
		return ""
	}
	return fmt.Sprint(*f.value)
}
