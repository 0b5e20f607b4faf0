package api

import (
	"context"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/modacast/modacast/plugin"
)

const (
	eventsPath = "/v1/events"
	// eventWait is how long a request that waits is held if nothing happens.
	eventWait = 25 * time.Second
)

// Event is something that an operator may want to know.
type Event struct {
	Number    uint64           `json:"number" doc:"Counts from 1 at each start, without gaps"`
	Time      time.Time        `json:"time"`
	Kind      plugin.EventKind `json:"kind"`
	Session   string           `json:"session,omitempty"`
	Receivers []string         `json:"receivers,omitempty"`
	Link      string           `json:"link,omitempty"`
	Text      string           `json:"text,omitempty"`
}

// EventList is a run of events.
type EventList struct {
	Events  []Event   `json:"events"`
	Started time.Time `json:"started" doc:"When the numbering began"`
}

type eventQuery struct {
	After uint64 `query:"after" doc:"The number of the last event that is known"`
	Wait  bool   `query:"wait" doc:"Wait up to 25 s if there is none after it"`
}

func registerEvents(api huma.API, p *plugin.Plugin) {
	started := time.Now()
	huma.Register(api, huma.Operation{OperationID: "list-events", Method: http.MethodGet, Path: eventsPath, Summary: "List or await events"},
		func(ctx context.Context, in *eventQuery) (*body[EventList], error) {
			ctx, cancel := context.WithTimeout(ctx, eventWait)
			defer cancel()
			if !in.Wait {
				cancel()
			}
			list := EventList{Events: []Event{}, Started: started}
			for _, e := range p.Events(ctx, in.After) {
				list.Events = append(list.Events, Event{e.Number, e.Time, e.Kind, e.Session, texts(e.Receivers), e.Link, e.Text})
			}
			return &body[EventList]{list}, nil
		})
}
