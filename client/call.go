package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// requestTimeout is longer than the server's own timeouts, so the server gives up first.
	requestTimeout = time.Minute
	// idleTimeout is shorter than the server's, so no request uses a connection that is closing.
	idleTimeout     = 30 * time.Second
	idleConnections = 64
)

// unreachable is the error for a request that got no response.
type unreachable struct {
	address string
	err     error
}

func (u *unreachable) Unwrap() error { return u.err }

// Error suggests starting the server, unless the cause shows that one is running or that
// the caller cancelled. It lists those exceptions because net/http reports a closed
// connection through many different errors, and not all of them have a type.
func (u *unreachable) Error() string {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](u.err)
	if untrusted || errors.Is(u.err, http.ErrSchemeMismatch) || errors.Is(u.err, context.Canceled) {
		return fmt.Sprintf("cannot reach modacast at %s: %v", u.address, u.err)
	}
	return fmt.Sprintf("cannot reach modacast at %s; is `modacast serve` running? %v", u.address, u.err)
}

// call sends a request to the leader, and decodes the JSON response.
func call[T any](ctx context.Context, c *Client, method, path string, payload any) (result T, err error) {
	var body []byte
	if payload != nil {
		if body, err = json.Marshal(payload); err != nil {
			return result, err
		}
	}
	// Only reads and admissions are safe to repeat. A repeated change or removal could fail
	// because the first attempt succeeded. A repeated purge would stop the next leader.
	repeatable := method == http.MethodGet || method == http.MethodPost && strings.HasPrefix(path, sessionsPath)
	err = c.withLeader(ctx, repeatable, func(server *url.URL) error { return c.exchange(ctx, server, method, path, body, &result) })
	return result, err
}

// exchange makes one HTTP request to one server.
func (c *Client) exchange(ctx context.Context, server *url.URL, method, path string, body []byte, result any) error {
	extra, _ := ctx.Value(extraTime{}).(time.Duration)
	ctx, cancel := context.WithTimeout(ctx, requestTimeout+extra)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, server.String()+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if c.token != "" && path != healthPath {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return &unreachable{server.Host, errors.Unwrap(err)}
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return &unreachable{server.Host, err}
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		return failure(response.StatusCode, data)
	}
	if err := json.Unmarshal(data, result); err != nil {
		return fmt.Errorf("the answer from %s is not modacast's: %w", server.Host, err)
	}
	return nil
}

// failure converts an unsuccessful response to a [*Refusal] or an [*Error].
func failure(status int, data []byte) error {
	var refusal Refusal
	if status == refusal.GetStatus() && json.Unmarshal(data, &refusal) == nil && refusal.Cause != "" {
		return &refusal
	}
	var problem struct {
		Error
		Errors []struct{ Message, Location string }
	}
	if json.Unmarshal(data, &problem) != nil || problem.Detail == "" {
		title := http.StatusText(status)
		return &Error{Title: title, Status: status, Detail: fmt.Sprintf("the server answered %d %s: %.200q", status, title, bytes.TrimSpace(data))}
	}
	problem.Status = status
	for _, fault := range problem.Errors {
		problem.Detail += "; " + strings.TrimPrefix(fault.Location+": "+fault.Message, ": ")
	}
	return &problem.Error
}
