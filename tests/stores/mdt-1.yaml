last_rcvd:
  uuid: lustre-MDT0000_UUID
  format: 1
  last_transaction: 4294967302
  target_index: 0
  mount_count: 1
  e389bada-a093-37d8-ff16-79469e302f81:
    generation: 12504641040359980475
    last_transaction: 4294967302
    last_xid: 115200000000382016
    last_result: 0
    nid: 10.16.2.1@tcp
reply_data:
  0:
    client_generation: 12504641040359980475
    last_transaction: 4294967302
    last_xid: 115200000000382016
    last_result: 0
    tag: 1
