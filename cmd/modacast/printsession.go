package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/topology"
)

func printList(w io.Writer, list client.SessionList) {
	fmt.Fprintln(w, "NAME\tSTATUS\tSOURCE\tGROUP\tRECEIVERS\tRATE\tMAX-DELAY\tMAX-SKEW\tPOLICED\tDROPPED")
	for _, s := range list.Sessions {
		served := 0
		for _, window := range s.Windows {
			if window.Status == controller.Served {
				served++
			}
		}
		receivers := fmt.Sprint(served)
		if served < len(s.Windows) {
			receivers += fmt.Sprint(" of ", len(s.Windows))
		}
		var dropped uint64
		for _, link := range s.Links {
			dropped += link.Dropped
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%v\t%v\t%s\t%d\t%d",
			s.Name, s.Status, s.Source, s.Group, receivers, s.Rate, s.MaxDelay, timeOr(s.MaxSkew, "none"), s.Meter.Policed, dropped)
		if s.Meter.Short != "" {
			fmt.Fprintf(w, "\tbeing policed: its %s is short, with %v offered", s.Meter.Short, s.Meter.Offered)
		}
		fmt.Fprintln(w)
	}
}

func printSession(w io.Writer, s client.Session) {
	fmt.Fprintf(w, "%s: %s\n", s.Name, withReason(s.Status, s.Reason))
	fmt.Fprintf(w, "%s to %s, %v in bursts of %v, policed at %s\n", s.Source, s.Group, s.Rate, s.Burst, s.Meter.Switch)
	if traits := traitsOf(s); len(traits) > 0 {
		fmt.Fprintln(w, strings.Join(traits, ", "))
	}
	fmt.Fprintf(w, "delay at most %v (bound %v), skew at most %v (bound %s)\n", s.Delay, s.MaxDelay, s.Skew, timeOr(s.MaxSkew, "none"))
	printBreakdown(w, s.Breakdown)
	for _, warning := range s.Warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
	// row prints one row of a table. A session that is only planned has no measurements, so row leaves out
	// those columns.
	row := func(planned, running string) {
		if s.Status == "planned" {
			running = ""
		}
		fmt.Fprintln(w, strings.TrimRight(planned+running, "\t"))
	}
	class := func(cell string) string {
		if !slices.ContainsFunc(s.Links, func(link client.TreeLink) bool { return link.Class > 0 }) {
			return ""
		}
		return "\t" + cell
	}
	row("\nLINK\tPORT\tDELAY\tBUDGET\tDEADLINE\tRESERVED"+class("CLASS"), "\tMEASURED\tWORST\tSENT\tDROPPED")
	for _, link := range s.Links {
		planned := fmt.Sprintf("%s->%s\t%s\t%v\t%v\t%v\t%s", link.From, link.To, link.Interface, link.Delay, link.Budget, link.Deadline, reservedText(link.Reserved))
		row(planned+class(classText(link)),
			fmt.Sprintf("\t%s\t%s\t%d\t%d\t%s", timeOr(link.Measured, "-"), timeOr(link.Worst, "-"), link.Sent, link.Dropped, link.Alarm))
	}
	held := func(cell any) string {
		if !s.Held {
			return ""
		}
		return fmt.Sprint("\t", cell)
	}
	row("\nRECEIVER\tEARLIEST\tLATEST"+held("HELD"), "\tMEASURED\tWORST\tSTATUS")
	for _, window := range s.Windows {
		times := "-\t-" + held("-")
		if window.Latest > 0 {
			times = fmt.Sprintf("%v\t%v", window.Earliest, window.Latest) + held(window.Held)
		}
		status := withReason(string(window.Status), window.Reason)
		row(window.Receiver+"\t"+times, fmt.Sprintf("\t%s\t%s\t%s", timeOr(window.Measured, "-"), timeOr(window.Worst, "-"), status))
	}
}

func printBreakdown(w io.Writer, b client.Breakdown) {
	if b.Receiver == "" {
		// The tree has no receiver yet, or the server is an older version that sends no breakdown.
		return
	}
	fmt.Fprintf(w, "to %s that is distance %v + allowance %v + blocking %v + burst %v", b.Receiver, b.Distance, b.Allowance, b.Blocking, b.Burst)
	if b.Classes > 0 {
		fmt.Fprintf(w, " + classes %v", b.Classes)
	}
	if b.Hold > 0 {
		fmt.Fprintf(w, " + hold %v", b.Hold)
	}
	fmt.Fprintf(w, "\n%s\n", b.Advice)
}

func traitsOf(s client.Session) (traits []string) {
	add := func(has bool, words ...any) {
		if has {
			traits = append(traits, fmt.Sprint(words...))
		}
	}
	add(s.VLAN != 0, "on VLAN ", s.VLAN)
	add(s.Open, "open to joins")
	add(len(s.JoinFrom) > 0, "joins from ", strings.Join(s.JoinFrom, " or "))
	add(len(s.JoinPorts) > 0, "joins on ", strings.Join(s.JoinPorts, " or "))
	add(s.Policy != "", "made by policy ", s.Policy)
	add(s.Priority != 0, "priority ", s.Priority)
	add(s.Preempt, "may pre-empt")
	add(s.Rule == controller.Additive, "budgets add up")
	add(s.Held, "held by agents")
	add(s.Hold == string(controller.HoldNever), "never held")
	add(s.Meter.Packets > 0, s.Meter.Packets, " packets of which ", s.Meter.Policed, " policed")
	add(s.Meter.Offered > 0, s.Meter.Offered, " offered")
	add(s.Late > 0, s.Late, " late")
	return traits
}

func withReason(status, reason string) string { return strings.TrimSuffix(status+": "+reason, ": ") }

func printRemoval(w io.Writer, removal client.Removal) {
	fmt.Fprintf(w, "%s: removed\n", removal.Name)
	if len(removal.Unconfirmed) > 0 {
		fmt.Fprintf(w, "Its rules stay on %s until modacast gets an answer there.\n", strings.Join(removal.Unconfirmed, ", "))
	}
}

func timeOr(time *quantity.Micros, absent string) string {
	if time == nil {
		return absent
	}
	return time.String()
}

// classText gives a link's class with its limit, as in "2 (20ms)".
func classText(link client.TreeLink) string {
	if link.Class == 0 {
		return "-"
	}
	return fmt.Sprintf("%d (%v)", link.Class, link.ClassLimit)
}

func reservedText(rate topology.Rate) string {
	if rate == 0 {
		return "-"
	}
	return rate.String()
}
