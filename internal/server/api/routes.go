package api

import (
	"context"
	"errors"
	"net/http"
	"reflect"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
)

const sessionsPath = "/v1/sessions"

type body[T any] struct{ Body T }

type byName struct {
	Name string `path:"name"`
}

type changeByName struct {
	Name string `path:"name"`
	Body Change
}

// routesOf returns the REST routes for one plugin. They call refused with the error of each addition or
// change, so that refusals can be counted. Dry runs are not reported.
func routesOf(p *plugin.Plugin, refused func(error)) http.Handler {
	mux := http.NewServeMux()
	config := huma.DefaultConfig("modacast", "1")
	// Turn off two of huma's defaults. Its create hook adds a $schema key to every body, and its
	// documentation page loads scripts from another site.
	config.CreateHooks = nil
	config.DocsPath = ""
	config.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	config.Security = []map[string][]string{{}, {"token": {}}}
	api := humago.New(mux, config)

	refusal := api.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[Refusal](), true, "")
	orRefusal := func() map[string]*huma.Response {
		return map[string]*huma.Response{"409": {
			Description: "The network cannot keep the bounds", Content: map[string]*huma.MediaType{"application/json": {Schema: refusal}},
		}}
	}
	orPlan := orRefusal()
	orPlan["200"] = &huma.Response{Description: "What a dry run would admit", Content: map[string]*huma.MediaType{
		"application/json": {Schema: api.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[Session](), true, "")},
	}}
	huma.Register(api, huma.Operation{
		OperationID: "add-session", Method: http.MethodPost, Path: sessionsPath, DefaultStatus: http.StatusCreated,
		Summary: "Admit and install a session", Errors: []int{http.StatusUnprocessableEntity, http.StatusServiceUnavailable}, Responses: orPlan,
	}, func(ctx context.Context, in *addition) (*added, error) {
		answer, err := add(ctx, p, in)
		if !in.DryRun {
			refused(err)
		}
		return answer, err
	})

	huma.Register(api, huma.Operation{
		OperationID: "change-session", Method: http.MethodPatch, Path: sessionsPath + "/{name}", Summary: "Change a session's receivers or terms",
		Errors: []int{http.StatusNotFound, http.StatusUnprocessableEntity, http.StatusServiceUnavailable}, Responses: orRefusal(),
	}, func(ctx context.Context, in *changeByName) (*body[Session], error) {
		status, err := p.Update(ctx, normalizeName(in.Name), func(r *controller.Request) error { return applyChange(in.Body, p.HostNames(), r) })
		answer, err := sessionOrError(in.Name, status, err)
		refused(err)
		return answer, err
	})

	huma.Register(api, huma.Operation{OperationID: "list-sessions", Method: http.MethodGet, Path: sessionsPath, Summary: "List the sessions"},
		func(context.Context, *struct{}) (*body[SessionList], error) {
			list := SessionList{Sessions: []Session{}}
			for _, status := range p.Sessions() {
				list.Sessions = append(list.Sessions, NewSession(status))
			}
			return &body[SessionList]{list}, nil
		})

	huma.Register(api, huma.Operation{
		OperationID: "show-session", Method: http.MethodGet, Path: sessionsPath + "/{name}",
		Summary: "Show a session", Errors: []int{http.StatusNotFound},
	}, func(_ context.Context, in *byName) (*body[Session], error) {
		status, err := p.Session(normalizeName(in.Name))
		return sessionOrError(in.Name, status, err)
	})

	huma.Register(api, huma.Operation{
		OperationID: "remove-session", Method: http.MethodDelete, Path: sessionsPath + "/{name}",
		Summary: "Remove a session", Errors: []int{http.StatusNotFound, http.StatusServiceUnavailable},
	}, func(_ context.Context, in *byName) (*body[Removal], error) {
		unconfirmed, err := p.Remove(normalizeName(in.Name))
		if err != nil {
			return nil, httpError(err)
		}
		return &body[Removal]{Removal{Name: in.Name, Status: "removed", Unconfirmed: unconfirmed}}, nil
	})

	huma.Register(api, huma.Operation{OperationID: "show-topology", Method: http.MethodGet, Path: "/v1/topology", Summary: "Show the network"},
		func(context.Context, *struct{}) (*body[Topology], error) {
			return &body[Topology]{withFailures(newTopology(p.Snapshot(), p.HostNames()), p.Failures())}, nil
		})

	huma.Register(api, huma.Operation{
		OperationID: "purge", Method: http.MethodPost, Path: "/v1/purge", Errors: []int{http.StatusServiceUnavailable},
		Summary: "Remove every session and all of modacast's rules and queues, and stop",
	}, func(ctx context.Context, _ *struct{}) (*body[client.Purged], error) {
		if err := p.Purge(ctx); err != nil {
			return nil, httpError(err)
		}
		return &body[client.Purged]{client.Purged{Status: "purged"}}, nil
	})

	registerEvents(api, p)
	registerMeasure(api, p)
	registerTimings(api, p)
	registerPriorityTests(api, p)
	registerHosts(api, p)
	registerHistory(api, p)
	return mux
}

type addition struct {
	DryRun bool `query:"dry_run" doc:"Say what would happen, but book and install nothing"`
	Body   Request
}

type added struct {
	Status int
	Body   Session
}

func add(ctx context.Context, p *plugin.Plugin, in *addition) (*added, error) {
	request, err := ParseNamed(in.Body, p.HostNames())
	if err != nil {
		return nil, httpError(err)
	}
	if in.DryRun {
		planned, err := p.Preview(ctx, request)
		if err != nil {
			return nil, refusalOrError(request.Name, err)
		}
		return &added{http.StatusOK, NewPlan(planned, p.Warnings(planned)...)}, nil
	}
	if _, err := p.Add(ctx, request); err != nil {
		return nil, refusalOrError(request.Name, err)
	}
	status, err := p.Session(request.Name)
	if err != nil {
		return nil, httpError(err)
	}
	return &added{http.StatusCreated, NewSession(status)}, nil
}

func refusalOrError(name string, err error) error {
	if refusal, refused := errors.AsType[*controller.Refusal](err); refused {
		return NewRefusal(name, refusal)
	}
	return httpError(err)
}

func sessionOrError(name string, status plugin.Status, err error) (*body[Session], error) {
	if err != nil {
		return nil, refusalOrError(name, err)
	}
	return &body[Session]{NewSession(status)}, nil
}

func httpError(err error) error {
	status := http.StatusServiceUnavailable
	switch {
	case errors.Is(err, controller.ErrInvalid), errors.Is(err, controller.ErrExists):
		status = http.StatusUnprocessableEntity
	case errors.Is(err, controller.ErrNotFound):
		status = http.StatusNotFound
	}
	return huma.NewError(status, err.Error())
}
