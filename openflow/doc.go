// Package openflow speaks the part of OpenFlow 1.3 that modacast needs.
//
// An [Envelope] encodes and decodes one [Message]. Message types, match
// fields, actions and instructions that the package does not know are kept as
// raw bytes. A [Conn] is the controller's end of a connection to one switch,
// and a [Channel] does its part on a connection that another controller owns.
package openflow
