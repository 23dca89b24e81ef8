//! AF_XDP: the stack on an Ethernet interface, beside the kernel.
//!
//! A filter sends our packets to a socket for each receive queue, and all others to the kernel. The
//! loops read those sockets, and one thread apart from them keeps the routes and the neighbours.

mod assembler;
mod bpf;
mod claims;
mod filter;
mod neighbours;
mod offload;
mod open;
mod packet_socket;
mod partial_checksum;
mod queue;
mod socket;
mod stacked;
