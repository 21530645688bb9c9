import { LinkManager } from '../../wire/index.ts';

/** Links the distributor of a runtime to its nodes, with no socket, whichever of them starts first. */
export class LocalLinks {
  readonly #nodes = new Set<LinkManager>();
  #distributor: LinkManager | undefined;

  addDistributor(distributor: LinkManager): void {
    this.#distributor = distributor;
    for (const node of this.#nodes) LinkManager.join(distributor, node);
  }

  removeDistributor(): void {
    this.#distributor = undefined;
  }

  addNode(node: LinkManager): void {
    this.#nodes.add(node);
    if (this.#distributor) LinkManager.join(this.#distributor, node);
  }

  removeNode(node: LinkManager | undefined): void {
    if (node) this.#nodes.delete(node);
  }
}
