package live

import "testing"

// TestTheKernelDatapath shares one boot of the guest among its parts.
func TestTheKernelDatapath(t *testing.T) {
	if !inGuest() {
		runInGuest(t)
		return
	}
	t.Run("Parts", func(t *testing.T) {
		f := hub(t, true)
		t.Run("Meters", f.checkKernelMeters)
		t.Run("HeldTags", f.checkHeldTags)
		t.Run("Takeover", f.checkTakeover)
		t.Run("Hosts", f.checkTestHosts)
	})
}
