package fakenet

import "github.com/modacast/modacast/openflow"

// refusal is an OpenFlow error's type and code. The zero value is no error.
type refusal struct {
	kind openflow.ErrorType
	code uint16
}

const errorQueueOpFailed, errorTableFeaturesFailed = 9, 13

var (
	accepted refusal

	badType      = refusal{openflow.ErrorBadRequest, 1}
	badMultipart = refusal{openflow.ErrorBadRequest, 2}
	badLength    = refusal{openflow.ErrorBadRequest, 6}
	isSlave      = refusal{openflow.ErrorBadRequest, 10}
	badPort      = refusal{openflow.ErrorBadRequest, 11}
	badPacket    = refusal{openflow.ErrorBadRequest, 12}

	badAction       = refusal{openflow.ErrorBadAction, 0}
	badExperimenter = refusal{openflow.ErrorBadAction, 2}
	badOutPort      = refusal{openflow.ErrorBadAction, 4}
	badQueue        = refusal{openflow.ErrorBadAction, 8}
	badOutGroup     = refusal{openflow.ErrorBadAction, 9}

	unsupportedInstruction = refusal{openflow.ErrorBadInstruction, 1}
	badGoto                = refusal{openflow.ErrorBadInstruction, 2}

	badWildcards = refusal{openflow.ErrorBadMatch, 5}
	badField     = refusal{openflow.ErrorBadMatch, 6}
	badPrereq    = refusal{openflow.ErrorBadMatch, 9}

	tableFull      = refusal{openflow.ErrorFlowModFailed, 1}
	badTable       = refusal{openflow.ErrorFlowModFailed, 2}
	overlap        = refusal{openflow.ErrorFlowModFailed, 3}
	badFlowCommand = refusal{openflow.ErrorFlowModFailed, 6}
	badFlowFlags   = refusal{openflow.ErrorFlowModFailed, 7}

	groupExists         = refusal{openflow.ErrorGroupModFailed, 0}
	invalidGroup        = refusal{openflow.ErrorGroupModFailed, 1}
	outOfGroups         = refusal{openflow.ErrorGroupModFailed, 3}
	chainingUnsupported = refusal{openflow.ErrorGroupModFailed, 5}
	groupLoop           = refusal{openflow.ErrorGroupModFailed, 7}
	unknownGroup        = refusal{openflow.ErrorGroupModFailed, 8}
	chainedGroup        = refusal{openflow.ErrorGroupModFailed, 9}
	badGroupType        = refusal{openflow.ErrorGroupModFailed, 10}
	badGroupCommand     = refusal{openflow.ErrorGroupModFailed, 11}

	badQueuePort = refusal{errorQueueOpFailed, 0}

	tablesAreFixed = refusal{errorTableFeaturesFailed, 5}

	staleRole = refusal{openflow.ErrorRoleRequestFailed, 0}
	badRole   = refusal{openflow.ErrorRoleRequestFailed, 2}

	meterExists     = refusal{openflow.ErrorMeterModFailed, 1}
	invalidMeter    = refusal{openflow.ErrorMeterModFailed, 2}
	unknownMeter    = refusal{openflow.ErrorMeterModFailed, 3}
	badMeterCommand = refusal{openflow.ErrorMeterModFailed, 4}
	badMeterFlags   = refusal{openflow.ErrorMeterModFailed, 5}
	badRate         = refusal{openflow.ErrorMeterModFailed, 6}
	badBand         = refusal{openflow.ErrorMeterModFailed, 8}
	outOfMeters     = refusal{openflow.ErrorMeterModFailed, 10}
	outOfBands      = refusal{openflow.ErrorMeterModFailed, 11}
)
