package client

import (
	"context"
	"net/http"
)

// HostName is a name that the server accepts in place of an address.
type HostName struct {
	Name    string `json:"name"`
	Address string `json:"address"`
}

// HostList is the server's hosts file.
type HostList struct {
	Hosts []HostName `json:"hosts" doc:"An address may have several names, of which the first is the one to show"`
}

// Hosts lists the hosts that have names.
func (c *Client) Hosts(ctx context.Context) (HostList, error) {
	return call[HostList](ctx, c, http.MethodGet, "/v1/hosts", nil)
}
