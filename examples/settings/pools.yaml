dataPlane: direct
addressPool: [192.0.2.224/28]
pools:
  public: {addresses: [192.0.2.248/30], autoAssign: false}
