package controller

import (
	"context"
	"errors"
	"time"

	"github.com/modacast/modacast/topology"
)

// A failed search only guesses at the values that would fit. This file tries each guess as a request of its own,
// so that a refusal never suggests a value that would also be refused.

// maxTrials limits how often one suggestion is corrected and tried again.
const maxTrials = 6

func (r *Refusal) withoutAdvice() *Refusal {
	r.LeastDelay = 0
	r.LeastSkew = 0
	r.MostRate = 0
	return r
}

// advise adds tested suggestions to a request's refusal. If looser bounds would not help, it returns a different
// refusal, which names the real obstacle.
func (c *Controller) advise(ctx context.Context, req treeRequest, refusal *Refusal) *Refusal {
	req.advise = false
	req.trial = true
	if refusal.LeastDelay > 0 || refusal.LeastSkew > 0 {
		refusal = c.adviseBounds(ctx, req, refusal)
	}
	refusal.MostRate = c.adviseRate(ctx, req, refusal.MostRate)
	return refusal
}

// try returns the session that a request would get, or its refusal. Both are nil if the outcome cannot be determined now.
func (c *Controller) try(ctx context.Context, req treeRequest) (*Session, *Refusal) {
	if req.request.MaxDelay > maxBound || req.request.MaxSkew != nil && *req.request.MaxSkew > maxBound {
		return nil, nil
	}
	session, err := c.search(ctx, req)
	refusal, _ := errors.AsType[*Refusal](err)
	return session, refusal
}

// adviseRate returns a rate that fits and is no higher than the guess. It returns zero if it finds none.
func (c *Controller) adviseRate(ctx context.Context, req treeRequest, guess topology.Rate) topology.Rate {
	for range maxTrials {
		req.request.Traffic.Rate = guess / topology.Kbit * topology.Kbit
		if req.request.Traffic.Rate < minRate {
			break
		}
		if session, _ := c.try(ctx, req); session != nil {
			return req.request.Traffic.Rate
		}
		// The meter's burst grows with the rate, so the widest path may be too slow for the bounds.
		guess /= 2
	}
	return 0
}

// adviseBounds raises the bounds that are too tight until the request fits.
func (c *Controller) adviseBounds(ctx context.Context, req treeRequest, refusal *Refusal) *Refusal {
	last := refusal
	for range maxTrials {
		refusal.raiseFor(last)
		if refusal.LeastDelay > 0 {
			req.request.MaxDelay = refusal.LeastDelay
		}
		if refusal.LeastSkew > 0 {
			req.request.MaxSkew = new(refusal.LeastSkew)
		}
		var session *Session
		session, last = c.try(ctx, req)
		switch {
		case session != nil:
			c.describeFit(ctx, req, session, refusal)
			return refusal
		case last == nil:
			return refusal.withoutAdvice()
		case last.LeastDelay == 0 && last.LeastSkew == 0 && !last.overlapping:
			last.Reason += "; looser bounds alone would not help, though they are too tight as well"
			return last
		}
	}
	return refusal.withoutAdvice()
}

// raiseFor raises the suggested bounds after a trial with those bounds was refused.
func (r *Refusal) raiseFor(trial *Refusal) {
	if trial.overlapping {
		// The least bounds reserve all of a link's free rate, which leaves no room for the old tree beside the new one.
		r.LeastDelay = withMarginOrZero(r.LeastDelay * 3 / 2)
		r.LeastSkew = withMarginOrZero(r.LeastSkew * 3 / 2)
		return
	}
	r.LeastDelay = max(r.LeastDelay, trial.LeastDelay)
	r.LeastSkew = max(r.LeastSkew, trial.LeastSkew)
}

func withMarginOrZero(bound time.Duration) time.Duration {
	if bound == 0 {
		return 0
	}
	return withMargin(bound)
}

// describeFit adds to a refusal the reservation and the breakdown of the session that would fit.
func (c *Controller) describeFit(ctx context.Context, req treeRequest, session *Session, refusal *Refusal) {
	refusal.Reservation = session.highestRate()
	if refusal.LeastDelay == 0 {
		if session.Plan.Hold == nil {
			refusal.Breakdown = new(worstSkew(session.Links))
		}
		return
	}
	refusal.Breakdown = new(session.Breakdown())
	if !hasOwnQueue(session.Links) {
		return
	}
	req.request.MaxDelay = maxBound
	relaxed, _ := c.try(ctx, req)
	if relaxed == nil {
		return
	}
	req.request.MaxDelay = max(withMargin(relaxed.Delay), refusal.LeastDelay)
	session, _ = c.try(ctx, req)
	if session == nil {
		return
	}
	refusal.OwnRateDelay = req.request.MaxDelay
	if rate := session.highestRate(); rate > session.Links[1].Hop.Traffic.Rate {
		refusal.aboveOwnRate = rate
	}
}

func (s *Session) highestRate() (rate topology.Rate) {
	for _, link := range s.Links {
		rate = max(rate, link.Reserved)
	}
	return rate
}
