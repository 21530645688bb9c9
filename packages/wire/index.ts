// Links between distributors and nodes. From the top down: link-manager, session, packet, channel, frames.
export { Rpc, type RpcHandler, unknownCall } from './rpc.ts';
export type { Identity } from './handshake.ts';
export type { Hello, Message } from './messages.ts';
export type { Session, SessionHandler } from './session.ts';
export { checkMayListen } from './sockets.ts';
export { LinkManager } from './link-manager.ts';
