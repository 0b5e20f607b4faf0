package switchsync

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// LoanCookie is the cookie of the flows that [Pool.Borrow] allows. Its id is one that no session can have.
func LoanCookie(layout qos.Layout) uint64 { return layout.CookieOf(math.MaxUint32 - 1) }

// Borrow lets the caller put temporary rules on a switch: flows with [LoanCookie], and the layout's first
// meter, which no session uses. Audits leave those rules alone until giveBack is called, and then remove any
// that remain. A switch has one borrower at a time.
func (p *Pool) Borrow(id openflow.DatapathID) (_ Connection, giveBack func(), _ error) {
	p.mu.Lock()
	r := p.reconcilers[id]
	p.mu.Unlock()
	if r == nil {
		return nil, nil, fmt.Errorf("the switch cannot be used: %w", errDisconnected)
	}
	if !r.lent.CompareAndSwap(false, true) {
		return nil, nil, errors.New("another stream is being measured at this switch; try again when that has ended")
	}
	giveBack = func() { r.lent.Store(false) }
	// An audit that began before the loan could still remove the borrower's rules, so wait for a later round.
	p.Confirm(Request{Switches: []openflow.DatapathID{id}, Urgent: true})

	states := &p.shared.states
	states.mu.Lock()
	connection := states.connections[id]
	// The trial of a switch's meters uses the first meter too, and is repeated for as long as there is a MeterFault.
	fault := cmp.Or(states.states[id].Fault, states.states[id].MeterFault)
	states.mu.Unlock()
	if connection == nil {
		fault = errDisconnected
	}
	if fault != nil {
		giveBack()
		return nil, nil, fmt.Errorf("the switch cannot be used: %w", fault)
	}
	return connection, giveBack, nil
}

func (r *reconciler) ownsMeter(id openflow.MeterID) bool {
	return r.Layout.OwnsMeter(id) && (id != r.Layout.FirstMeter || !r.lent.Load())
}

func (r *reconciler) isLent(cookie uint64) bool {
	return cookie == LoanCookie(r.Layout) && r.lent.Load()
}
