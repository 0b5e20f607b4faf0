package priority

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// loadTime is how long the port needs for one queue's load. Discovery's probes can wait behind two loads,
	// and a link ends after 0.9 s without them.
	loadTime = 250 * time.Millisecond
	// A load has usualFrames frames. It has fewer on a very slow port, and up to mostFrames on a fast one.
	usualFrames, mostFrames                   = 100, 800
	smallestFrame, largestFrame topology.Size = 128, 1500
	// copies is how many frames one packet-out sends, so that a slow control channel can outrun the port.
	copies = 10

	readInterval = 10 * time.Millisecond
	// drainLimit is how long the counters are read if some frames never show in them.
	drainLimit = 6 * loadTime

	// experimentalType is IEEE 802's second Ethernet type for local experiments. Discovery has the first.
	experimentalType = 0x88b6
)

// nearestBridge is an address that no bridge forwards.
var nearestBridge = openflow.MAC{0x01, 0x80, 0xc2, 0, 0, 0x0e}

// loader loads the queues of one port.
type loader struct {
	sw     openflow.Exchanger
	port   openflow.PortNo
	egress qos.Egress
	frame  []byte
	// messages is how many packet-outs make up one queue's load.
	messages int
	// mayLoad is asked before each load.
	mayLoad func() error
}

func newLoader(sw openflow.Exchanger, port topology.Port, egress qos.Egress) *loader {
	load := egress.Rate.Over(loadTime)
	size := max(smallestFrame, min(load/usualFrames, largestFrame, egress.MaxFrame-4))
	frame := make([]byte, size)
	copy(frame, nearestBridge[:])
	copy(frame[6:], port.MAC[:])
	binary.BigEndian.PutUint16(frame[12:], experimentalType)
	return &loader{sw: sw, port: port.ID.Number, egress: egress, frame: frame, messages: max(1, min(int(load/size), mostFrames)/copies)}
}

// compare finds out how the port serves two queues.
func (l *loader) compare(ctx context.Context, higher, lower qos.QueueID) (Pair, error) {
	pair := Pair{Higher: higher, Lower: lower}
	race, err := l.race(ctx, lower, higher)
	if err != nil {
		return pair, err
	}
	contest := race.contest()
	pair.Verdict = race.verdict()
	pair.HigherSent = contest.second
	pair.LowerSent = contest.first
	if pair.Verdict != Unknown {
		return pair, nil
	}
	// A second load that waits for the whole of the first may have come too late, or have the lower priority.
	// It has the lower priority if it is overtaken when it goes first.
	race, err = l.race(ctx, higher, lower)
	if verdict := race.verdict(); err == nil && (verdict == Strict || verdict == NotStrict) {
		contest = race.contest()
		pair.Verdict = NotStrict
		pair.HigherSent = contest.first
		pair.LowerSent = contest.second
	}
	return pair, err
}

// race loads one queue and then another, and reads their counters until both have drained.
func (l *loader) race(ctx context.Context, first, second qos.QueueID) (race, error) {
	r := race{frame: topology.Size(len(l.frame)), egress: l.egress}
	start, err := l.read(ctx, first, second)
	if err != nil {
		return r, err
	}
	if err := l.mayLoad(); err != nil {
		return r, err
	}
	if _, err := l.sw.Exchange(ctx, append(l.load(first), l.load(second)...)...); err != nil {
		return r, fmt.Errorf("load queues %d and %d: %w", first, second, err)
	}
	load := r.frame * topology.Size(l.messages*copies)
	for deadline := time.Now().Add(drainLimit); time.Now().Before(deadline); time.Sleep(readInterval) {
		now, err := l.read(ctx, first, second)
		if err != nil {
			return r, err
		}
		now.first -= start.first
		now.second -= start.second
		r.readings = append(r.readings, now)
		if min(now.first, now.second) >= load {
			break
		}
	}
	return r, nil
}

func (l *loader) load(queue qos.QueueID) []openflow.Message {
	actions := []openflow.Action{openflow.SetQueue(queue)}
	for range copies {
		actions = append(actions, openflow.Output{Port: l.port})
	}
	messages := make([]openflow.Message, l.messages)
	for i := range messages {
		messages[i] = &openflow.PacketOut{InPort: openflow.PortController, Actions: actions, Data: l.frame}
	}
	return messages
}

func (l *loader) read(ctx context.Context, first, second qos.QueueID) (reading, error) {
	stats, err := openflow.Read(ctx, l.sw, openflow.Query[openflow.QueueStats]{ID: uint32(l.port)})
	if err != nil {
		return reading{}, fmt.Errorf("read the queues' counters: %w", err)
	}
	now := reading{at: time.Now()}
	for _, queue := range stats {
		switch queue.Queue {
		case uint32(first):
			now.first = topology.Size(queue.Bytes)
		case uint32(second):
			now.second = topology.Size(queue.Bytes)
		}
	}
	return now, nil
}
