package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
)

// requestTimeout is longer than the server can take to give up by itself.
const requestTimeout = time.Minute

// Client calls the API at an address such as 127.0.0.1:8653.
type Client struct{ Address string }

// Error is the server's report of a failure other than a refusal.
type Error struct {
	Status int
	Detail string
}

func (e *Error) Error() string { return e.Detail }

// Add asks for a session. A refusal is returned as a [*Refusal].
func (c Client) Add(ctx context.Context, request Request) (Session, error) {
	return call[Session](ctx, c, http.MethodPost, sessionsPath, request)
}

// Preview says what [Client.Add] would do now, but books nothing.
func (c Client) Preview(ctx context.Context, request Request) (Session, error) {
	return call[Session](ctx, c, http.MethodPost, sessionsPath+"?dry_run=true", request)
}

// Sessions lists the sessions.
func (c Client) Sessions(ctx context.Context) (SessionList, error) {
	return call[SessionList](ctx, c, http.MethodGet, sessionsPath, nil)
}

// Session shows a session.
func (c Client) Session(ctx context.Context, name string) (Session, error) {
	return call[Session](ctx, c, http.MethodGet, sessionPath(name), nil)
}

// Change changes a session. A refusal is returned as a [*Refusal].
func (c Client) Change(ctx context.Context, name string, change Change) (Session, error) {
	return call[Session](ctx, c, http.MethodPatch, sessionPath(name), change)
}

// Events lists the events after a number, and can wait a while for one.
func (c Client) Events(ctx context.Context, after uint64, wait bool) (EventList, error) {
	return call[EventList](ctx, c, http.MethodGet, fmt.Sprintf("%s?after=%d&wait=%t", eventsPath, after, wait), nil)
}

// Remove removes a session.
func (c Client) Remove(ctx context.Context, name string) (Removal, error) {
	return call[Removal](ctx, c, http.MethodDelete, sessionPath(name), nil)
}

// sessionPath escapes dots too, or the name ".." would be another route.
func sessionPath(name string) string {
	return sessionsPath + "/" + strings.ReplaceAll(url.PathEscape(name), ".", "%2E")
}

func call[T any](ctx context.Context, c Client, method, path string, payload any) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var data []byte
	if payload != nil {
		if data, err = json.Marshal(payload); err != nil {
			return result, err
		}
	}
	base := "http://" + strings.TrimSuffix(strings.TrimPrefix(c.Address, "http://"), "/")
	request, err := http.NewRequestWithContext(ctx, method, base+path, bytes.NewReader(data))
	if err != nil {
		return result, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return result, fmt.Errorf("cannot reach modacast at %s; is `modacast serve` running? %w", c.Address, errors.Unwrap(err))
	}
	defer response.Body.Close()
	if data, err = io.ReadAll(response.Body); err != nil {
		return result, fmt.Errorf("read the answer from %s: %w", c.Address, err)
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		return result, failure(response, data)
	}
	if err := json.Unmarshal(data, &result); err != nil {
		return result, fmt.Errorf("the answer from %s is not modacast's: %w", c.Address, err)
	}
	return result, nil
}

func failure(response *http.Response, data []byte) error {
	var refusal Refusal
	if response.StatusCode == refusal.GetStatus() && json.Unmarshal(data, &refusal) == nil {
		return &refusal
	}
	var problem huma.ErrorModel
	if json.Unmarshal(data, &problem) != nil || problem.Detail == "" {
		return &Error{response.StatusCode, fmt.Sprintf("the server answered %s: %.200s", response.Status, bytes.TrimSpace(data))}
	}
	details := []string{problem.Detail}
	for _, detail := range problem.Errors {
		details = append(details, detail.Error())
	}
	return &Error{response.StatusCode, strings.Join(details, "; ")}
}
