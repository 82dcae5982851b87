# A network with the figures of Figure 1 of the secure multipath paper. Every risk is 1, and f's link to t is slow.
#
#   waybill multipath figure-1.gml --from s --to t --rate 10Mbit
graph [
  node [ id 0 label "s" ]
  node [ id 1 label "a" ]
  node [ id 2 label "b" ]
  node [ id 3 label "c" ]
  node [ id 4 label "d" ]
  node [ id 5 label "e" ]
  node [ id 6 label "f" ]
  node [ id 7 label "t" ]
  edge [ source 0 target 1 bandwidth "10Mbit" ]
  edge [ source 0 target 2 bandwidth "10Mbit" ]
  edge [ source 0 target 3 bandwidth "10Mbit" ]
  edge [ source 0 target 4 bandwidth "10Mbit" ]
  edge [ source 1 target 5 bandwidth "10Mbit" ]
  edge [ source 2 target 5 bandwidth "10Mbit" ]
  edge [ source 3 target 6 bandwidth "10Mbit" ]
  edge [ source 4 target 6 bandwidth "10Mbit" ]
  edge [ source 5 target 7 bandwidth "10Mbit" ]
  edge [ source 6 target 7 bandwidth "4Mbit" ]
]
