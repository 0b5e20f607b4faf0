//go:build !linux

package measure

import (
	"context"
	"fmt"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

func watchSocket(context.Context, topology.Port, qos.Stream, time.Duration) (*tally, error) {
	return nil, fmt.Errorf("%w: that needs Linux", errNoSocket)
}
