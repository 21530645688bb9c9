export { Calls, type Serve, unknownCall } from './calls.ts';
export type { Identity } from './handshake.ts';
export type { Hello, Message } from './messages.ts';
export type { Session, SessionHandler } from './session.ts';
export { checkMayListen } from './sockets.ts';
export { Switchboard } from './switchboard.ts';
