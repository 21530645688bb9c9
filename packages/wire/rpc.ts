// Requests and their answers over a session, in both directions: the `call` and `answer` messages.
import { type JobCopy, decodeError, encodeError, JobReactorError, show } from '../core/index.ts';
import type { Message } from './messages.ts';
import type { Session } from './session.ts';

/** Answers the peer's calls. It throws `unknownCall` for a method that it does not have. */
export type RpcHandler = (method: string, args: unknown[], jobs: JobCopy[] | undefined) => Promise<unknown>;

const MAX_PENDING = 100_000;

export class Rpc {
  readonly #session: Session;
  readonly #serve: RpcHandler;
  readonly #pending = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  #nextNumber = 0;

  constructor(session: Session, serve: RpcHandler) {
    this.#session = session;
    this.#serve = serve;
  }

  /**
   * `jobs` travel apart from `args`, in their packed form. Rejects with `NODE_UNAVAILABLE` if the session ends first.
   */
  call(method: string, args: unknown[] = [], jobs?: JobCopy[]): Promise<unknown> {
    if (this.#session.over || this.#pending.size >= MAX_PENDING) return Promise.reject(this.#unavailable());
    const number = this.#nextNumber;
    this.#nextNumber++;
    this.#session.send({ type: 'call', number, method, args, jobs });
    return new Promise((resolve, reject) => this.#pending.set(number, { resolve, reject }));
  }

  /** The session's handler passes these two messages on to here. */
  handle(message: Extract<Message, { type: 'call' | 'answer' }>): void {
    const { number } = message;
    if (message.type === 'call') {
      this.#serve(message.method, message.args, message.jobs).then(
        (value) => this.#session.send({ type: 'answer', number, value }),
        (error: unknown) => this.#session.send({ type: 'answer', number, error: encodeError(error) }),
      );
      return;
    }
    const pending = this.#pending.get(number);
    this.#pending.delete(number);
    if (message.error === undefined) pending?.resolve(message.value);
    else pending?.reject(decodeError(message.error));
  }

  /** Rejects the calls that await an answer. Later ones may still be made. */
  ended(): void {
    for (const call of this.#pending.values()) call.reject(this.#unavailable());
    this.#pending.clear();
  }

  #unavailable(): JobReactorError {
    const { role, name } = this.#session.peer;
    return new JobReactorError('NODE_UNAVAILABLE', `the ${role} ${show(name)} did not answer`);
  }
}

export function unknownCall(method: string): JobReactorError {
  return new JobReactorError('UNSUPPORTED', `this version does not know the call ${show(method)}`);
}
