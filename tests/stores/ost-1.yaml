last_rcvd:
  uuid: lustre-OST0000_UUID
  format: 1
  last_transaction: 4294967297
  target_index: 0
  mount_count: 1
  fd2dd83e-c9a3-8a1c-73d5-49a062935cc7:
    generation: 326973750959114733
    last_transaction: 4294967297
    last_xid: 115200000000382144
    last_result: 0
    nid: 10.16.2.1@tcp
  lustre-MDT0000-mdtlov_UUID:
    generation: 4074610212323381709
    last_transaction: 0
    last_xid: 0
    last_result: 0
    nid: 10.16.0.2@tcp
reply_data:
  0:
    client_generation: 326973750959114733
    last_transaction: 4294967297
    last_xid: 115200000000382144
    last_result: 0
    tag: 1
