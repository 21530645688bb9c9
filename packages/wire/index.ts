export { Calls, type Serve, unknownCall } from './rpc.ts';
export type { Identity } from './handshake.ts';
export type { Hello, Message } from './messages.ts';
export type { Session, SessionHandler } from './session.ts';
export { checkMayListen } from './sockets.ts';
export { Switchboard } from './link-manager.ts';
