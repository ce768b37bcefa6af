dataPlane: reserve
