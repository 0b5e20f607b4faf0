# A made-up backbone. Delays follow from the coordinates unless a link states one.
nodes:
  - {name: London, latitude: 51.51, longitude: -0.13}
  - {name: Paris, latitude: 48.86, longitude: 2.35}
  - {name: Amsterdam, latitude: 52.37, longitude: 4.90}
  - {name: Frankfurt, latitude: 50.11, longitude: 8.68}
  - {name: Zürich, latitude: 47.38, longitude: 8.54}
  - {name: Madrid, latitude: 40.42, longitude: -3.70, meters: 64, groups: 256}
  - {name: Milan, latitude: 45.46, longitude: 9.19}
  - {name: Vienna, latitude: 48.21, longitude: 16.37}
links:
  - {from: London, to: Amsterdam, rate: 100Mbit}
  - {from: London, to: Paris, rate: 100Mbit}
  - {from: London, to: Madrid, rate: 50Mbit, delay: 12ms}
  - {from: Amsterdam, to: Frankfurt, rate: 100Mbit}
  - {from: Paris, to: Frankfurt, rate: 100Mbit, reservable: 50%}
  - {from: Paris, to: Madrid, rate: 100Mbit}
  - {from: Paris, to: Zürich, rate: 100Mbit}
  - {from: Frankfurt, to: Zürich, rate: 100Mbit}
  - {from: Frankfurt, to: Vienna, rate: 100Mbit}
  - {from: Zürich, to: Milan, rate: 100Mbit}
  - {from: Milan, to: Vienna, rate: 100Mbit, queues: 64}
  - {from: Milan, to: Madrid, rate: 50Mbit}
