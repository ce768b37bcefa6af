routeNamespaces: [shop]
stats: true
