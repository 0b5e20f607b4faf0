// Package auto chooses a queue back end for each switch: tc if the switch's ports are interfaces of this
// machine, and OVSDB otherwise. The operator may choose fixed queues for a switch or a port instead.
//
// A [Backend] owns one tc back end, one OVSDB back end if servers are configured, and the record of which
// of them serves each port. It forwards every call to one of them, on the caller's goroutine and with no
// lock held.
//
// Two things that matter to a session are hidden from tc: a bridge's fail mode, and whether a port's frames
// bypass its qdisc. A Backend therefore also reads the OVSDB of this machine's switches, if it can find one. A
// goroutine searches and connects, and Ensure reads only the latest snapshot. Until a database has answered for a
// new port, Ensure returns [qos.ErrSettling]. That lasts 4 s at most, and only for one search if no database is known to exist.
package auto
