package switchcheck

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	typeQueueConfigRequest, typeQueueConfigReply = 22, 23
	configHeader, queueHeader                    = 8, 16
	propertyMinRate, propertyMaxRate             = 1, 2
	// A queue's rates are in thousandths of its port's speed. A value above wholePort means that none is set.
	wholePort = 1000

	// configInterval is the time between two reads of a port's queue configuration.
	configInterval = 15 * time.Second
)

// queueRates are a queue's guaranteed and highest rates. Zero means that none is set.
type queueRates struct{ least, most uint16 }

// readConfigs reads and judges the queue configuration of the ports for which that is due.
func (c *Checker) readConfigs(ctx context.Context, ports []*portCheck, now time.Time) error {
	due := slices.DeleteFunc(slices.Clone(ports), func(p *portCheck) bool { return p.misconfigured == nil && now.Sub(p.configuredAt) < configInterval })
	if len(due) == 0 {
		return nil
	}
	requests := make([]openflow.Message, len(due))
	for i, p := range due {
		requests[i] = &openflow.Unknown{Type: typeQueueConfigRequest, Body: binary.BigEndian.AppendUint64(nil, uint64(p.ID.Number)<<32)}
	}
	replies, err := c.sw.Exchange(ctx, requests...)
	if err != nil && !reconcile.Refused(err) {
		return err
	}
	// A switch that does not tell its queues' rates is taken to have set none.
	configs := map[openflow.PortNo]map[qos.QueueID]queueRates{}
	for _, reply := range replies {
		if config, ok := reply.(*openflow.Unknown); ok && config.Type == typeQueueConfigReply && len(config.Body) >= configHeader {
			configs[openflow.PortNo(binary.BigEndian.Uint32(config.Body))] = parseQueues(config.Body[configHeader:])
		}
	}
	for _, p := range due {
		p.misconfigured = p.judgeRates(configs[p.ID.Number])
		p.configuredAt = now
	}
	return nil
}

// parseQueues decodes a list of queues, as far as it is well formed.
func parseQueues(list []byte) map[qos.QueueID]queueRates {
	// A property's value follows four bytes of padding.
	const valueAt = 4
	queues := map[qos.QueueID]queueRates{}
	for len(list) >= queueHeader {
		length := int(binary.BigEndian.Uint16(list[8:]))
		if length < queueHeader || length > len(list) {
			break
		}
		var rates queueRates
		for kind, body := range properties(list[queueHeader:length], 1) {
			switch {
			case len(body) < valueAt+2 || binary.BigEndian.Uint16(body[valueAt:]) > wholePort:
			case kind == propertyMinRate:
				rates.least = binary.BigEndian.Uint16(body[valueAt:])
			case kind == propertyMaxRate:
				rates.most = binary.BigEndian.Uint16(body[valueAt:])
			}
		}
		queues[qos.QueueID(binary.BigEndian.Uint32(list))] = rates
		list = list[length:]
	}
	return queues
}

// judgeRates returns an error if a queue's rates keep the port from serving its classes in strict priority.
func (p *portCheck) judgeRates(queues map[qos.QueueID]queueRates) error {
	speed := max(p.Speed, p.Egress.Rate)
	guaranteed := func(id qos.QueueID) error {
		if queues[id].least == 0 {
			return nil
		}
		return fmt.Errorf("its queue %d has a min-rate of %v, which it can send ahead of the higher queues; remove that min-rate",
			id, speed*topology.Rate(queues[id].least)/wholePort)
	}
	for i, class := range p.Egress.Classes.List {
		if most := speed * topology.Rate(queues[class.Queue].most) / wholePort; most > 0 && most < p.Egress.Rate {
			return fmt.Errorf("its queue %d has a max-rate of %v, below the port's %v; remove that max-rate", class.Queue, most, p.Egress.Rate)
		}
		if err := guaranteed(class.Queue); err != nil && i > 0 {
			return err
		}
	}
	return guaranteed(0)
}
