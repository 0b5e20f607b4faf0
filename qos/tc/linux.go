package tc

import (
	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// linux is the set of calls through which a [kernel] reads and changes traffic control. The unit tests
// implement it in memory. The capitalised methods are those of [netlink.Handle].
type linux interface {
	LinkByName(name string) (netlink.Link, error)
	LinkByIndex(index int) (netlink.Link, error)
	LinkList() ([]netlink.Link, error)
	LinkSetAlias(link netlink.Link, alias string) error
	// obeysPause reports whether a card is set to stop sending when it receives a PAUSE frame.
	obeysPause(link netlink.Link) bool
	// linkMode asks a card's driver for its speed and duplex.
	linkMode(link netlink.Link) linkMode

	QdiscList(link netlink.Link) ([]netlink.Qdisc, error)
	QdiscAdd(qdisc netlink.Qdisc) error
	QdiscChange(qdisc netlink.Qdisc) error
	QdiscDel(qdisc netlink.Qdisc) error

	ClassList(link netlink.Link, parent uint32) ([]netlink.Class, error)
	ClassAdd(class netlink.Class) error
	ClassChange(class netlink.Class) error
	ClassDel(class netlink.Class) error
	putFramedClass(class *netlink.HtbClass, charges classFraming, create bool) error
	listFramings(link netlink.Link, qdisc uint32) (map[uint32]classFraming, error)

	FilterList(link netlink.Link, parent uint32) ([]netlink.Filter, error)
	FilterAdd(filter netlink.Filter) error
	FilterDel(filter netlink.Filter) error

	// execute sends a request that the netlink package cannot make, and returns the replies of one type.
	execute(request *nl.NetlinkRequest, replyType uint16) ([][]byte, error)
	// cloneFilterFD returns the file descriptor of the clone filter's program. The first call loads the
	// program.
	cloneFilterFD() (int, error)
	// openNamespace returns the calls of the namespace that has an id in this one. The caller closes them.
	openNamespace(id int) (linux, error)
	close()
}

// sockets implements [linux] for the network namespace in which it was opened.
type sockets struct {
	*netlink.Handle
	raw         *nl.SocketHandle
	cloneFilter *ebpf.Program
	others      namespaces
}

// openSockets opens sockets in a namespace, or in that of the calling thread if the handle is not open.
func openSockets(namespace netns.NsHandle) (*sockets, error) {
	handle, err := netlink.NewHandleAt(namespace, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	socket, err := nl.GetNetlinkSocketAt(namespace, netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		handle.Close()
		return nil, err
	}
	return &sockets{Handle: handle, raw: &nl.SocketHandle{Socket: socket}}, nil
}

func (s *sockets) execute(request *nl.NetlinkRequest, replyType uint16) ([][]byte, error) {
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: s.raw}
	return request.Execute(unix.NETLINK_ROUTE, replyType)
}

func (s *sockets) cloneFilterFD() (int, error) {
	if s.cloneFilter == nil {
		program, err := loadCloneFilter()
		if err != nil {
			return 0, err
		}
		s.cloneFilter = program
	}
	return s.cloneFilter.FD(), nil
}

func (s *sockets) close() {
	s.Close()
	s.raw.Close()
	_ = s.cloneFilter.Close()
}
