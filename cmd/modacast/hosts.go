package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/hostnames"
)

// hostNames fetches the names that the server has for hosts. A server of an earlier release has none.
func (r *remote) hostNames(ctx context.Context) (names hostnames.Table, err error) {
	list, err := r.Hosts(ctx)
	if problem, answered := errors.AsType[*client.Error](err); answered && problem.Status == http.StatusNotFound {
		return nil, nil
	}
	for _, host := range list.Hosts {
		addr, err := netip.ParseAddr(host.Address)
		if err != nil {
			return nil, err
		}
		names = append(names, hostnames.Entry{Name: host.Name, Addr: addr})
	}
	return names, err
}

// withHostNames parses some input. If the input seems to name a host, it fetches the server's names and parses the
// input again. Input with only addresses is thus checked without a server.
func withHostNames[T any](ctx context.Context, server *remote, parse func(hostnames.Table) (T, error)) (T, error) {
	value, err := parse(nil)
	if !errors.Is(err, hostnames.ErrNoNames) {
		return value, err
	}
	names, fetchErr := server.hostNames(ctx)
	if fetchErr != nil {
		return value, fmt.Errorf("%w; the server's names could not be fetched: %w", err, fetchErr)
	}
	return parse(names)
}
