package api

import (
	"context"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/plugin"
)

func registerHosts(api huma.API, p *plugin.Plugin) {
	huma.Register(api, huma.Operation{OperationID: "list-hosts", Method: http.MethodGet, Path: "/v1/hosts", Summary: "List the hosts that have names"},
		func(context.Context, *struct{}) (*body[client.HostList], error) {
			list := client.HostList{Hosts: []client.HostName{}}
			for _, host := range p.HostNames() {
				list.Hosts = append(list.Hosts, client.HostName{Name: host.Name, Address: host.Addr.String()})
			}
			return &body[client.HostList]{list}, nil
		})
}
