package client

import (
	"context"
	"net/http"

	"github.com/modacast/modacast/topology"
)

// PriorityTestRequest names a port whose fixed queues the server is to load.
type PriorityTestRequest struct {
	DatapathID string `json:"datapath_id"`
	Port       uint32 `json:"port"`
}

// PriorityTest has a result for each of a port's classes, the highest first.
type PriorityTest struct {
	Pairs []QueuePair `json:"pairs"`
}

// QueuePair says how a port serves a queue and the next lower one.
type QueuePair struct {
	Higher     uint32        `json:"higher_queue"`
	Lower      uint32        `json:"lower_queue"`
	Verdict    string        `json:"verdict" enum:"strict,not-strict,uncounted,unknown"`
	HigherSent topology.Size `json:"higher_bytes" doc:"What the higher queue sent while both had a backlog"`
	LowerSent  topology.Size `json:"lower_bytes" doc:"What the lower queue sent in that time"`
}

// TestPriorities has the server load a port that no session crosses, to see whether its queues are in strict priority.
func (c *Client) TestPriorities(ctx context.Context, request PriorityTestRequest) (PriorityTest, error) {
	return call[PriorityTest](ctx, c, http.MethodPost, "/v1/priority-tests", request)
}
