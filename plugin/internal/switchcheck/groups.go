package switchcheck

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
)

const (
	actionOutput, actionSetQueue, actionGroup, actionSetField = 0, 21, 22, 25

	// These are codes of [openflow.ErrorGroupModFailed].
	codeInvalidGroup, codeOutOfGroups, codeOutOfBuckets = 1, 3, 4
)

var errNoRewrite = errors.New("its groups cannot rewrite a MAC address")

// groupVerdict is what a switch's groups can do for sessions.
type groupVerdict struct{ fault, rewriteFault error }

// judgeGroups reads the group features, and then tries buckets like those of a session that leaves by a port.
// It returns an error only if the switch does not answer.
func judgeGroups(ctx context.Context, sw openflow.Exchanger, layout qos.Layout, port Port) (groupVerdict, error) {
	listed, err := openflow.Read(ctx, sw, openflow.Query[openflow.GroupFeatures]{})
	if err != nil && !reconcile.Refused(err) {
		return groupVerdict{}, err
	}
	var verdict groupVerdict
	var count uint32
	if len(listed) == 1 {
		verdict = judgeGroupFeatures(listed[0])
		count = listed[0].MaxGroups[openflow.GroupAll]
	}
	if verdict.fault != nil {
		return verdict, nil //nolint:nilerr // The fault is the switch's answer, and not a failure to get one.
	}

	actions := []openflow.Action{openflow.SetQueue(port.Egress.Classes.List[0].Queue), openflow.Output{Port: port.ID.Number}}
	refusal, err := tryBucket(ctx, sw, layout.FirstGroup, actions)
	if refusal != nil {
		verdict.fault = groupRefusal(refusal, layout, count)
	}
	if err != nil || verdict.fault != nil || verdict.rewriteFault != nil {
		return verdict, err
	}
	refusal, err = tryBucket(ctx, sw, layout.FirstGroup, slices.Insert(actions, 0, openflow.Action(openflow.SetEthDst(nearestBridge))))
	if refusal != nil {
		verdict.rewriteFault = fmt.Errorf("%w (%w)", errNoRewrite, refusal)
	}
	return verdict, err
}

func judgeGroupFeatures(features openflow.GroupFeatures) groupVerdict {
	actions := features.Actions[openflow.GroupAll]
	// Some switches leave the list of actions empty. The trial then decides.
	lacks := func(action int) bool { return actions != 0 && actions&(1<<action) == 0 }
	switch {
	case features.Types&(1<<openflow.GroupAll) == 0 || features.MaxGroups[openflow.GroupAll] == 0:
		return groupVerdict{fault: errors.New("its switch has no groups of type ALL, which copy a packet to several ports")}
	case lacks(actionOutput):
		return groupVerdict{fault: errors.New("its switch's groups have no output action")}
	case lacks(actionSetQueue):
		return groupVerdict{fault: errors.New("its switch's groups have no set_queue action")}
	case lacks(actionSetField):
		return groupVerdict{rewriteFault: errNoRewrite}
	}
	return groupVerdict{}
}

// tryBucket adds a group that no flow uses, and deletes it. No session has the layout's first group. A switch
// that is too full for the trial has not refused the bucket.
func tryBucket(ctx context.Context, sw openflow.Exchanger, id openflow.GroupID, actions []openflow.Action) (refusal *openflow.Error, _ error) {
	remove := &openflow.GroupMod{Command: openflow.Delete, Group: openflow.Group{ID: id}}
	add := &openflow.GroupMod{Command: openflow.Add, Group: openflow.Group{ID: id, Type: openflow.GroupAll, Buckets: []openflow.Bucket{{Actions: actions}}}}
	// A switch may refuse to delete a group that it does not have, so only the answer to the addition counts.
	if _, err := sw.Exchange(ctx, remove); err != nil && !reconcile.Refused(err) {
		return nil, err
	}
	_, err := sw.Exchange(ctx, add)
	refusal, refused := errors.AsType[*openflow.Error](err)
	switch {
	case err == nil:
		// If this fails, the next audit removes the group.
		_, _ = sw.Exchange(ctx, remove)
		return nil, nil
	case !refused:
		return nil, err
	case refusal.Type == openflow.ErrorGroupModFailed && (refusal.Code == codeOutOfGroups || refusal.Code == codeOutOfBuckets):
		return nil, nil
	}
	return refusal, nil
}

// groupRefusal explains why a switch with count groups has refused a session's bucket.
func groupRefusal(refusal *openflow.Error, layout qos.Layout, count uint32) error {
	const idsForOneSession = 5
	if refusal.Type == openflow.ErrorGroupModFailed && refusal.Code == codeInvalidGroup && count >= idsForOneSession && uint32(layout.FirstGroup) >= count {
		// The ids then run from 1 to twice the sessions plus 2, and must stay below the count.
		return fmt.Errorf("its switch has %d groups, and refuses the group id %#x (%w); give --first-group 1 --max-sessions %d",
			count, uint32(layout.FirstGroup), refusal, (count-3)/2)
	}
	return fmt.Errorf("its switch refuses a group with set_queue and output in a bucket (%w)", refusal)
}
