package openflow

// Rules are meters, groups and flows for one switch.
type Rules struct {
	Meters []Meter
	Groups []Group
	Flows  []Flow
}

// Include appends other's rules.
func (r *Rules) Include(other Rules) {
	r.Meters = append(r.Meters, other.Meters...)
	r.Groups = append(r.Groups, other.Groups...)
	r.Flows = append(r.Flows, other.Flows...)
}
