// This module knows the hosts' names.

let names = new Map();

export function setNames(hosts) {
  names = new Map(hosts.toReversed().map(({ name, address }) => [address, name]));
}

export const namedAddresses = () => [...names.keys()].reverse();

// shortName returns a host's name, or its address if it has none. Any other text is returned as it is.
export const shortName = (address) => names.get(address) ?? address;

// fullName returns a host's name and address.
export const fullName = (address) => (names.has(address) ? `${names.get(address)} (${address})` : address);

// withNames adds names to the addresses in a sentence. It leaves a command in backquotes as it is, so that it can be copied.
export const withNames = (text) => text?.replace(/`[^`]*`|\d+(\.\d+){3}|[\da-f]*:[\da-f:]*[\da-f]/g, fullName);
