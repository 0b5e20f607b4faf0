// Package live holds the tests that need root and real Open vSwitch. They are
// in one package so that they run one at a time.
package live
